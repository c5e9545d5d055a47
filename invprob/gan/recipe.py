"""The settings that decide what a training run computes."""

from pydantic import BaseModel, ConfigDict, Field

from invprob.training.trainer import Precision


class Recipe(BaseModel):
    """The settings of `train_gan`. The defaults are the DCGAN paper's, on 200,000 faces.

    Args:
        images: Use only the first so many faces.
        holdout: How many of those, counted from the end, are not trained on.
        width: The `Generator`'s width.
        discriminator_width: The channels of the discriminator's first layer, and the encoder's.
        batch_size: The real faces in one step, over all ranks.
        learning_rate: Adam's, for every network.
        averaging: The share of the generator's moving average that each step keeps. That average is
            the generator that is saved.
        reconstruction: Above 0, a variational encoder is trained too, with this weight on its loss.
            Half of each generated batch must then reconstruct real faces, which widens the range of
            faces that the generator can make.
        precision: "fp32", "bf16" or "fp16". "auto" takes 16 bits on a GPU, and bfloat16 on a CPU
            that has it.
        seed: Seeds the first weights, the order of the faces and the noise.

    References:
        Radford, Metz and Chintala, "Unsupervised Representation Learning with Deep Convolutional
        Generative Adversarial Networks", arXiv:1511.06434.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    images: int = Field(default=200_000, ge=2)
    holdout: int = Field(default=0, ge=0)
    width: int = Field(default=64, ge=1)
    discriminator_width: int = Field(default=64, ge=1)
    batch_size: int = Field(default=128, ge=4)
    learning_rate: float = Field(default=2e-4, gt=0)
    averaging: float = Field(default=0.998, ge=0, lt=1)
    reconstruction: float = Field(default=0.0, ge=0)
    precision: Precision = "auto"
    seed: int = Field(default=0, ge=0)
