"""The settings that decide what a denoiser's training computes."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from invprob.training.trainer import Precision

_Share = Annotated[float, Field(ge=0, le=1)]
_Width = Annotated[int, Field(ge=16, multiple_of=16)]
_Side = Annotated[int, Field(ge=32, multiple_of=16)]


class DenoiserRecipe(BaseModel):
    """The keys of `train-denoiser`'s config, and of `train_denoiser`'s recipe.

    Attributes:
        widths, blocks: The channels and the residual blocks at 1/2, 1/4 and 1/8 of the resolution.
            `start` sets both.
        steps: The length of the run.
        batch_size, patch: How many patches are denoised in a step, and their side.
        unrolled: How many more patches in a step go through a whole restoration, from a random
            blur, reduction or mask. Above 0, the run trains the copy for restorations.
        unrolled_weight: The weight of those patches' loss.
        only_blurs: Those patches are all blurred.
        camera: Train the copy for grain, on simulated cameras, film and JPEG. It needs `start`.
        holdout: How many pictures are kept for validation, evenly spaced in the order of names.
        grey: The share of patches that are made grey.
        coloured_noise: The share of patches whose noise is smoothed, as a camera's is.
        learning_rate, final_learning_rate: Those of the Muon optimiser, which trains the inner
            layers. Adam trains the first and last at 0.15 of them.
        warm_up: The steps over which the rate rises.
        decay: The last share of the run, over which the rate falls.
        weight_decay: How fast the weights are pulled towards zero.
        averaging: The share of the weights' moving average that each step keeps.
        precision: "fp32", "bf16" or "fp16". "auto" takes 16 bits on a GPU, and bfloat16 on a CPU
            that has it.
        seed: Seeds the first weights and the patches.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    widths: tuple[_Width, ...] = Field(default=(48, 80, 112), min_length=1, max_length=4)
    blocks: tuple[Annotated[int, Field(ge=1)], ...] = (2, 2, 2)
    steps: int = Field(default=20_000, ge=1)
    batch_size: int = Field(default=12, ge=1)
    unrolled: int = Field(default=0, ge=0)
    unrolled_weight: float = Field(default=2.0, gt=0)
    only_blurs: bool = False
    camera: bool = False
    patch: _Side = 64
    holdout: int = Field(default=8, ge=1)
    grey: _Share = 0.35
    coloured_noise: _Share = 0.08
    learning_rate: float = Field(default=5e-3, gt=0)
    final_learning_rate: float = Field(default=0.0, ge=0)
    warm_up: int = Field(default=100, ge=1)
    decay: float = Field(default=0.7, gt=0, le=1)
    weight_decay: float = Field(default=0.04, ge=0)
    averaging: float = Field(default=0.998, ge=0, lt=1)
    precision: Precision = "auto"
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _levels_agree(self) -> Self:
        if len(self.widths) != len(self.blocks):
            raise ValueError("widths and blocks must have one number each for every level")
        if self.camera and self.unrolled:
            raise ValueError("camera and unrolled train different copies; give one of the two")
        return self

    @property
    def role(self) -> str:
        """The field of `Networks` that is trained."""
        return "camera" if self.camera else "restoring" if self.unrolled else "denoising"

    def rate(self, step: int) -> float:
        """The learning rate: a warm-up, a constant, then a straight line to the final rate."""
        height = min((1 - step / self.steps) / self.decay, 1)
        rate = self.final_learning_rate + height * (self.learning_rate - self.final_learning_rate)
        return rate * min((step + 1) / self.warm_up, 1)
