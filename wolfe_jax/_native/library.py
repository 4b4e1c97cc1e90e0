"""Loading the build of the kernel that suits this processor."""


def trouble() -> str | None:
    """Why the kernel cannot be used, and the remedy; or None if it can."""
    return "the kernel is not installed."
