"""How running work tells its caller about itself."""


class Listener:
    """Ignores everything. Its methods may be called from any thread."""

    def progress(self, share: float | None) -> None:
        """The share of the work that is done, from 0 to 1; None if its length is unknown."""

    def notice(self, text: str) -> None:
        """Something that explains a wait."""
