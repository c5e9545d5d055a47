"""The settings that decide what a training run computes."""

from pydantic import BaseModel, ConfigDict, Field

from invprob.training.trainer import Precision


class Recipe(BaseModel):
    """The defaults are the DCGAN paper's, on the first 200,000 images of CelebA.

    `reconstruction` > 0 adds a variational encoder and that weight of its loss: half of each
    generated batch then reconstructs real faces, which widens the generator's range.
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
