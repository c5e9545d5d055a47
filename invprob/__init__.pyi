from . import interop, theory
from .advice import Advice, advise
from .blind.psf.estimate import estimate_psf
from .fidelity import BackProjection, Fidelity, Huber, LeastSquares
from .gan.checkpoints import load_generator
from .gan.data import load_faces
from .gan.networks import Generator
from .gan.recipe import Recipe
from .gan.training import train_gan
from .io.images import read, write
from .operators import kernels
from .operators.adjoints import check_adjoint
from .operators.algebra import Stack
from .operators.base import LinearOperator
from .operators.coils import MultiCoil
from .operators.convolution import Blur, Downsample
from .operators.covariance import Covariance
from .operators.espirit import coil_maps
from .operators.field import KernelField
from .operators.matrices import CompressedSensing, Matrix
from .operators.nufft import NUFFT
from .operators.radon import Radon
from .operators.sampling import Identity, Inpainting, SubsampledFourier
from .operators.warp import Warp
from .poisson import Poisson
from .priors.adapters import FixedNoise, PadToMultiple
from .priors.bm3d import BM3D
from .priors.learned import Learned
from .priors.simple import Box, Wavelets
from .priors.tikhonov import Tikhonov
from .priors.tv import TV
from .restoration.api import deblur, denoise, estimate_kernel, inpaint, restore, upscale
from .restoration.deconvolution import deconvolve
from .restoration.merging import merge
from .restoration.noise import estimate_noise
from .restoration.results import Restoration
from .solvers.admm import admm
from .solvers.idbp import idbp
from .solvers.latent import LatentResult, recover_latent
from .solvers.loop import Result
from .solvers.proximal import fista, ista
from .solvers.richardson_lucy import richardson_lucy
from .solvers.sampling import sample
from .support.errors import ConvergenceWarning, InputError
from .support.metrics import psnr, ssim
from .support.schedules import geometric
from .training.denoiser.api import train_denoiser

__version__: str
__all__ = [
    "BM3D",
    "NUFFT",
    "TV",
    "Advice",
    "BackProjection",
    "Blur",
    "Box",
    "CompressedSensing",
    "ConvergenceWarning",
    "Covariance",
    "Downsample",
    "Fidelity",
    "FixedNoise",
    "Generator",
    "Huber",
    "Identity",
    "Inpainting",
    "InputError",
    "KernelField",
    "LatentResult",
    "Learned",
    "LeastSquares",
    "LinearOperator",
    "Matrix",
    "MultiCoil",
    "PadToMultiple",
    "Poisson",
    "Radon",
    "Recipe",
    "Restoration",
    "Result",
    "Stack",
    "SubsampledFourier",
    "Tikhonov",
    "Warp",
    "Wavelets",
    "admm",
    "advise",
    "check_adjoint",
    "coil_maps",
    "deblur",
    "deconvolve",
    "denoise",
    "estimate_kernel",
    "estimate_noise",
    "estimate_psf",
    "fista",
    "geometric",
    "idbp",
    "inpaint",
    "interop",
    "ista",
    "kernels",
    "load_faces",
    "load_generator",
    "merge",
    "psnr",
    "read",
    "recover_latent",
    "restore",
    "richardson_lucy",
    "sample",
    "ssim",
    "theory",
    "train_denoiser",
    "train_gan",
    "upscale",
    "write",
]
