"""The patch method's schedules: one for each effort, and the candidates that `best` blends."""

from dataclasses import replace

from trnnm_cli.solvers.patch.recipe import Recipe

FAST = Recipe(members=16, radius=4, rounds=3, noise=(0.4, 0.12), steps=6)
BALANCED = Recipe(
    members=24, radius=6, rounds=9, noise=(1.0, 0.075), steps=7, light_rounds=4, colour_rounds=2
)
FINE = Recipe(members=16, radius=8, rounds=6, noise=(0.9, 0.18), steps=7, spread=2.2)
BROAD = Recipe(
    members=32, radius=4, rounds=6, noise=(0.6, 0.07), steps=7, spread=5.0, colour_rounds=2, light_rounds=2
)
RING = Recipe(
    members=64,
    radius=20,
    rounds=6,
    noise=(0.4, 0.13),
    steps=4,
    unfolding="pixels",
    colour_rounds=0,
    light_rounds=2,
)

CLIP_FAST = Recipe(
    members=18,
    radius=3,
    rounds=4,
    noise=(0.5, 0.1),
    steps=6,
    spread=4.5,
    wide_match=True,
    frames=5,
    frame_stride=3,
)
CLIP_BALANCED = replace(
    CLIP_FAST, members=24, radius=4, rounds=8, noise=(0.6, 0.07), steps=8, colour_rounds=2, frame_stride=2
)
CLIP_LOOSE = replace(CLIP_BALANCED, members=26, frames=3, rounds=6, noise=(0.4, 0.06))
CLIP_CLOSE = replace(CLIP_BALANCED, members=20, rounds=12, noise=(1.0, 0.07), spread=5.5, frame_stride=1)
CLIP_LONG = replace(
    CLIP_BALANCED, members=36, frames=9, rounds=10, noise=(1.0, 0.1), spread=6.0, frame_stride=3
)


def recipe_for(effort: str, frames: int) -> Recipe:
    """For `fast` and `balanced`."""
    if frames == 1:
        return FAST if effort == "fast" else BALANCED
    return CLIP_FAST if effort == "fast" else CLIP_BALANCED
