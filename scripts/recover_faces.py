"""Recover faces from ×3 reductions with the DCGAN, by least squares and by back-projection."""

import argparse

import torch
from torchvision.utils import save_image
from tqdm import tqdm

import invprob as ip
from invprob.support.devices import choose_device

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("faces", help="a picture of a face, or a folder or a zip file of them")
parser.add_argument("iterations", type=int, nargs="?", default=2000, help="default: 2000 at most")
parser.add_argument("--generator", help="a file from train_gan.py; default: the packaged one")
parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
parser.add_argument("--figure", default="faces.png", help="gets rows of the truth, LS and BP")
given = parser.parse_args()

try:
    x = ip.load_faces([given.faces]).pixels.to(choose_device(given.device)) / 255
    generator, rows = ip.load_generator(given.generator), [x]
    A = ip.Downsample(ip.kernels.gaussian(1.6, size=7), (64, 64), 3)
    for fidelity in (ip.LeastSquares(A, A(x)), ip.BackProjection(A, A(x))):
        with tqdm(desc=type(fidelity).__name__, total=given.iterations, disable=None) as bar:
            found = ip.recover_latent(
                fidelity,
                generator,
                iterations=given.iterations,
                fast=True,
                progress=lambda *_, bar=bar: bar.update(),
            )
        print(f"{type(fidelity).__name__}: {ip.psnr(found.x, x).mean():.2f} dB")
        rows.append(found.x)
    save_image(torch.cat(rows), given.figure, nrow=len(x))
except (ip.InputError, OSError) as error:
    parser.exit(2, f"{error}\n")
print(f"{given.figure} shows the truth, then LS, then BP")
