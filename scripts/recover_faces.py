"""Recover faces from ×3 reductions, on a GPU if any: recover_faces.py FACES [ITERATIONS]"""

import sys

import torch

import invprob as ip

data, *iterations = sys.argv[1:]
device = "cuda" if torch.cuda.is_available() else "cpu"
x = ip.load_faces([data]).pixels.to(device) / 255
A = ip.Downsample(ip.kernels.gaussian(1.6, size=7), (64, 64), 3)
generator, length = ip.load_generator(), int(iterations[0]) if iterations else 2000
for fidelity in (ip.LeastSquares(A, A(x)), ip.BackProjection(A, A(x))):
    result = ip.recover_latent(fidelity, generator, iterations=length, fast=True)
    print(f"{type(fidelity).__name__}: {ip.psnr(result.x, x).mean():.2f} dB")
