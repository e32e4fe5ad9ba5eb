"""A Gymnasium wrapper that passes every action through a safety filter."""

try:
    import gymnasium  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "certify.gym needs Gymnasium: pip install gymnasium", name=error.name
    ) from None

from certify.gym.filter_action import FilterAction

__all__ = ["FilterAction"]
