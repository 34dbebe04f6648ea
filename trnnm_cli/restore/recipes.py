"""The patch method's schedule for each effort."""

from trnnm_cli.solvers.patch.recipe import Recipe

STILLS = {
    "fast": Recipe(members=16, radius=4, rounds=3, noise=(0.4, 0.1), steps=6),
    "balanced": Recipe(rounds=8),
}
CLIPS = {
    "fast": Recipe(members=12, radius=3, frames=3, frame_stride=2, rounds=3, steps=6, wide_match=True),
    "balanced": Recipe(radius=4, frames=5, frame_stride=2, wide_match=True),
}


def recipe_for(effort: str, frames: int) -> Recipe:
    return (STILLS if frames == 1 else CLIPS)[effort]
