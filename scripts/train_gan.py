"""Train the paper's DCGAN, on several GPUs under torchrun: train_gan.py CELEBA FOLDER [STEPS]"""

import sys

import invprob as ip

data, folder, *steps = sys.argv[1:]
recipe = ip.Recipe()
faces = ip.load_faces([data], limit=recipe.images)
print(ip.train_gan(faces, folder, recipe, steps=int(steps[0]) if steps else None))
