"""The choice of method and its options. Free of numerical imports, so that `--help` stays quick."""

import math
from dataclasses import dataclass, replace
from typing import Literal, get_args

from trnnm_cli.errors import UsageError

Method = Literal["auto", "trnnm", "patch", "smooth", "halrtc", "silrtc-tt", "tsvd", "tr-als", "fbcp"]
Effort = Literal["fast", "balanced", "best"]
Init = Literal["smooth", "zero"]

OPTIONS_OF: dict[str, tuple[str, ...]] = {
    "trnnm": ("d", "shape", "alpha", "rho", "tol", "max_iter", "init"),
    "patch": ("effort",),
    "smooth": (),
    "halrtc": ("alpha", "rho", "tol", "max_iter", "init"),
    "silrtc-tt": ("shape", "alpha", "tol", "max_iter", "init"),
    "tsvd": ("rho", "tol", "max_iter", "init"),
    "tr-als": ("shape", "rank", "tol", "max_iter"),
    "fbcp": ("rank", "tol", "max_iter"),
}
METHOD_OPTIONS = tuple(dict.fromkeys(name for names in OPTIONS_OF.values() for name in names))


def flag(name: str) -> str:
    """The command-line spelling of a setting."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Settings:
    """How to restore. None stands for the method's own default."""

    method: Method = "auto"
    effort: Effort | None = None
    d: int | None = None
    shape: tuple[int, ...] | None = None
    alpha: tuple[float, ...] | None = None
    rho: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    init: Init | None = None
    rank: int | None = None
    estimate: bool = True
    threads: int | None = None

    def resolved(self) -> "Settings":
        """These settings with `auto` decided. Raises UsageError if they do not go together."""
        self._check_values()
        given = [name for name in METHOD_OPTIONS if getattr(self, name) is not None]
        method = self.method
        if method == "auto":
            method = "trnnm" if set(given) & set(OPTIONS_OF["trnnm"]) else "patch"
        for name in given:
            if name not in OPTIONS_OF[method]:
                users = " or ".join(other for other, names in OPTIONS_OF.items() if name in names)
                raise UsageError(
                    f"{flag(name)} is not an option of the {method} method; "
                    f"leave it out, or use --method {users}"
                )
        effort = (self.effort or "balanced") if method == "patch" else None
        return replace(self, method=method, effort=effort)

    def _check_values(self) -> None:
        for name, choices in (("method", Method), ("effort", Effort), ("init", Init)):
            value = getattr(self, name)
            if value is not None and value not in get_args(choices):
                raise UsageError(
                    f"unknown {flag(name)} {value!r}; choose from {', '.join(get_args(choices))}"
                )
        for name in ("d", "max_iter", "rank", "threads"):
            value = getattr(self, name)
            if value is not None and not (hasattr(value, "__index__") and value >= 1):
                raise UsageError(f"{flag(name)} is {value}; give a whole number of 1 or more")
        if self.rho is not None and not 0 < self.rho < math.inf:
            raise UsageError(f"--rho is {self.rho}; give a number above 0, such as 1e-5")
        if self.tol is not None and not 0 <= self.tol < math.inf:
            raise UsageError(f"--tol is {self.tol}; give a number of 0 or more, such as 1e-5")
        if self.shape is not None and (len(self.shape) < 2 or min(self.shape) < 1):
            raise UsageError("--shape needs two or more sizes of 1 or more, such as 16x16x16x16x3")
        if self.alpha is not None and not (
            all(0 <= weight < math.inf for weight in self.alpha) and any(self.alpha)
        ):
            raise UsageError("--alpha needs weights of 0 or more, not all 0, such as 1,1,2,1")
