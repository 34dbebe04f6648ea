"""Wide holes in photos: how the fill looks beside G'MIC's and OpenCV's, and how long it takes.

    python benchmarks/texture.py PHOTO...

It needs the `gmic` command, and downloads a ResNet-18 to judge with. Every result goes into texture.png.
Exits with 1 if a target is missed.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
from common import estimate_ratio, estimates_hold, load, verdict
from PIL import Image
from scipy import ndimage

import trnnm_cli
from trnnm_cli.core.frames import Array, Mask

SIDE = 320


def holes(random: np.random.Generator) -> dict[str, Mask]:
    rows, columns = np.indices((SIDE, SIDE)) - random.integers(80, 240, (2, 1, 1))
    return {
        "object": (rows / 38) ** 2 + (columns / 30) ** 2 < 1,
        "band": abs(columns) < 10,
        "stroke": ndimage.distance_transform_edt(abs(rows - 50 * np.sin(columns / 60)) > 0.7) < 7,
    }


@cache
def network() -> dict[str, Array]:
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    return load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))


def layer(values: Array, convolution: str, normalisation: str, stride: int = 1) -> Array:
    kernel = network()[f"{convolution}.weight"]
    gain, bias, mean, variance = (
        network()[f"{normalisation}.{part}"] for part in ("weight", "bias", "running_mean", "running_var")
    )
    side = kernel.shape[-1]
    padded = np.pad(values, ((side // 2,), (side // 2,), (0,)))
    patches = np.lib.stride_tricks.sliding_window_view(padded, (side, side), (0, 1))[::stride, ::stride]
    return (np.einsum("yxcij,kcij->yxk", patches, kernel, optimize=True) - mean) * (
        gain / np.sqrt(variance + 1e-5)
    ) + bias


def features(photo: Array) -> list[Array]:
    """Returns the activations after the network's stem and its first three stages."""
    standard = (photo - np.float32([123.7, 116.3, 103.5])) / np.float32([58.4, 57.1, 57.4])
    stages = [layer(standard, "conv1", "bn1", 2).clip(0)]
    values = ndimage.maximum_filter(stages[0], 3, axes=(0, 1))[::2, ::2]
    for name in ("layer1.0", "layer1.1", "layer2.0", "layer2.1", "layer3.0", "layer3.1"):
        halves = f"{name}.downsample.0.weight" in network()
        branch = layer(values, f"{name}.conv1", f"{name}.bn1", 1 + halves).clip(0)
        if halves:
            values = layer(values, f"{name}.downsample.0", f"{name}.downsample.1", 2)
        values = (values + layer(branch, f"{name}.conv2", f"{name}.bn2")).clip(0)
        stages += [values] if name.endswith("1") else []
    return stages


def distance(photo: Array, truth: list[Array], hole: Mask) -> float:
    """Compares the features in the hole, both place by place and as local means, in the manner of DISTS."""
    terms = []
    for pair in zip(features(photo), truth, strict=True):
        cells = len(pair[0])
        weights = hole.reshape(cells, SIDE // cells, cells, -1).mean((1, 3))
        for ours, true in (pair, ndimage.gaussian_filter(np.stack(pair), 8 * cells / SIDE, axes=(1, 2))):
            errors = np.square(ours - true).sum(-1) / (np.square([ours, true]).sum((0, -1)) + 1e-6)
            terms.append(np.average(errors, weights=weights))
    return float(np.mean(terms))


def gmic(photo: Array, hole: Mask, command: tuple[str, ...] = ("inpaint_matchpatch[0]", "[1]")) -> Array:
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(photo).save(f"{folder}/photo.png")
        Image.fromarray(hole * np.uint8(255)).save(f"{folder}/hole.png")
        steps = ["photo.png", "hole.png", *command, "cut", "0,255", "round", "output[0]", "filled.png"]
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(["gmic", "-v", "-1", *steps], cwd=folder, env=environment, check=True)
        return np.where(hole[..., None], load(Path(folder, "filled.png")), photo)


def shift_map(photo: Array, hole: Mask) -> Array:
    import cv2

    filled = np.zeros_like(photo)
    cv2.xphoto.inpaint(photo, ~hole * np.uint8(255), filled, cv2.xphoto.INPAINT_SHIFTMAP)
    return np.where(hole[..., None], filled, photo)


def textured(photo: Array, hole: Mask, effort: str = "balanced") -> Array:
    return trnnm_cli.inpaint(photo, hole, texture=True, effort=effort, threads=1).data


def with_cpu_time(fill: Callable[[Array, Mask], Array], photo: Array, hole: Mask) -> tuple[Array, float]:
    began, filled = sum(os.times()[:4]), fill(photo, hole)
    return filled, sum(os.times()[:4]) - began


def quality(paths: list[Path]) -> Iterator[bool]:
    fills = {"trnnm": textured, "fast": partial(textured, effort="fast"), "gmic": gmic, "opencv": shift_map}
    random, ratios, estimates, sheet = np.random.default_rng(0), [], [], []
    seconds = dict.fromkeys(fills, 0.0)
    for path in paths:
        truth = load(path)[:SIDE, :SIDE]
        true_features = features(truth)
        for kind, hole in holes(random).items():
            damaged, results = truth * ~hole[..., None], {}
            for name, fill in fills.items():
                results[name], took = with_cpu_time(fill, damaged, hole)
                seconds[name] += took
            seconds["gmic"] -= with_cpu_time(partial(gmic, command=()), damaged, hole)[1]  # its start-up
            shown = [results[name] for name in ("trnnm", "gmic", "opencv")]
            ours, *theirs = (distance(result, true_features, hole) for result in shown)
            ratios.append(ours / min(theirs))
            result = trnnm_cli.inpaint(damaged, hole, texture=True, effort="fast", estimate=True)
            estimates.append(estimate_ratio(result, truth))
            sheet.append(np.hstack(shown))
            print(f"{path.stem}/{kind}: {ratios[-1]:.2f} of the better other tool's distance", flush=True)
    Image.fromarray(np.vstack(sheet)).save("texture.png")
    yield verdict("mean ratio", np.mean(ratios), most=0.85)
    yield verdict("worst ratio", max(ratios), most=1.15)
    yield verdict("share of cases won", np.mean(np.less(ratios, 1)), least=0.88)
    yield verdict("CPU time over G'MIC's", seconds["trnnm"] / seconds["gmic"], most=1)
    yield verdict("the same at fast", seconds["fast"] / seconds["gmic"], most=0.333)
    yield estimates_hold(estimates)


def scaling(path: Path) -> Iterator[bool]:
    seconds = []
    for factor in (1, 2):
        photo = np.asarray(Image.fromarray(load(path)).resize((2000 * factor, 1500 * factor)))
        hole = np.zeros(photo.shape[:2], bool)
        hole[700 * factor : 900 * factor, 800 * factor : 1100 * factor] = True
        seconds.append(with_cpu_time(textured, photo, hole)[1])
    yield verdict("time for 600×400 in 12 megapixels over 300×200 in 3", seconds[1] / seconds[0], most=4)
    yield verdict("peak memory in GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, most=1.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", type=Path, nargs="+", help=f"of at least {SIDE}×{SIDE} pixels")
    photos = parser.parse_args().photos
    textured(load(photos[0])[:SIDE, :SIDE], holes(np.random.default_rng(0))["band"])  # loads the kernels
    missed = [met for met in (*scaling(photos[0]), *quality(photos)) if not met]
    sys.exit(1 if missed else 0)
