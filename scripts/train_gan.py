"""Train the paper's DCGAN on faces. Run it again to go on, or under torchrun for several GPUs."""

import argparse

from tqdm import tqdm

import invprob as ip

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("faces", help="a folder or a zip file of faces, such as CelebA")
parser.add_argument("folder", help="for the generator, its samples and the checkpoint")
parser.add_argument("steps", type=int, nargs="?", help="default: 25 passes over the faces")
parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
given = parser.parse_args()

with tqdm(unit="step", disable=None) as bar:

    def progress(done: int, total: int) -> None:
        bar.total = total
        bar.update(done - bar.n)

    try:
        faces = ip.load_faces([given.faces], limit=ip.Recipe().images)
        result = ip.train_gan(
            faces, given.folder, steps=given.steps, device=given.device, progress=progress
        )
    except (ip.InputError, OSError) as error:
        parser.exit(2, f"{error}\n")
print(result)
