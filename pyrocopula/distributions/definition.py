"""Check how a family is written, so that a slip is reported by name and not deep inside a fit."""

import inspect
import re
from collections.abc import Collection, Mapping
from typing import Any

from pyrocopula.distributions.links import Parameter

ROTATIONS = (0, 90, 180, 270)

_FORMULA_FOR_METHOD = {
    "log_prob": "log_density",
    "hfunc1": "h1",
    "hfunc2": "h2",
    "hinv1": "h1_inverse",
    "hinv2": "h2_inverse",
    "cdf": "joint_cdf",
    "tau": "kendall_tau",
}
_NAME = re.compile(r"[a-z][a-z0-9]*(_[a-z][a-z0-9]+)*")
_UNSET = ("name", "rotation", "transposed", "validate_args", "log_density", "h1", "generator")
"""Names that a copula has, and `dir` of its base class does not show."""


def check_class_body(family: type) -> None:
    """Refuse a formula written as a public method, or with `self`."""
    own = vars(family)
    for method, formula in _FORMULA_FOR_METHOD.items():
        if method in own:
            raise TypeError(
                f"{family.__name__} overrides {method}, which applies rotations and checks. "
                f"Write the formula as the static method `{formula}` instead."
            )
    others = ("prepare", "generator", "inverse_generator", "tail_coefficients")
    for name in (*_FORMULA_FOR_METHOD.values(), *others):
        function = own.get(name)
        if inspect.isfunction(function) and function.__code__.co_varnames[:1] == ("self",):
            raise TypeError(
                f"{family.__name__}.{name} takes `self`. Make it a @staticmethod: it is given the "
                "parameters as arguments."
            )


def checked_parameters(family: Any, reserved: Collection[str]) -> tuple[Parameter, ...]:
    """The class's `parameters` as a tuple, each with a name that can be an attribute."""
    declared = family.parameters
    parameters = tuple(declared) if isinstance(declared, tuple | list) else (declared,)
    if not all(isinstance(parameter, Parameter) for parameter in parameters):
        raise TypeError(
            f"{family.__name__}.parameters must hold Parameter objects, such as "
            "(Parameter.between('theta', -1, 1),)."
        )
    taken = {*reserved, *_UNSET}
    for name in (parameter.name for parameter in parameters):
        if not isinstance(name, str) or not name.isidentifier() or name in taken:
            raise TypeError(
                f"Rename the parameter {name!r} of {family.__name__}: it must be an identifier "
                "that no other parameter or attribute of a copula has."
            )
        taken.add(name)
    return parameters


def check_complete(family: Any, required: Mapping[str, str]) -> None:
    """Refuse a class that lacks a formula; `required` gives each one's leading arguments.

    This waits for the class to be used: it may be a base for others, and unpickling builds it
    empty before filling it in.
    """
    for formula, arguments in required.items():
        if not callable(getattr(family, formula, None)):
            names = [arguments, *(parameter.name for parameter in family.parameters)]
            raise TypeError(
                f"{family.__name__} lacks a formula. Its class needs the static method "
                f"`{formula}({', '.join(names)})`."
            )
    if not _NAME.fullmatch(family.name):
        raise TypeError(f"Give {family.__name__} a lower-case `name`, such as 'amh' or 'my_t2'.")
    rotations = family.rotations
    if not isinstance(rotations, tuple | list) or not rotations or set(rotations) - set(ROTATIONS):
        raise TypeError(f"{family.__name__}.rotations must be a tuple of some of {ROTATIONS}.")
