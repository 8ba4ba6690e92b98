"""Checks requests and objects against the types in Stripe's official package."""

import re
import sys
import typing
from urllib.parse import parse_qsl

import stripe
from stripe.params.checkout import SessionCreateParams

CLASSES = {
    "checkout.session": stripe.checkout.Session,
    "charge": stripe.Charge,
    "dispute": stripe.Dispute,
    "event": stripe.Event,
    "refund": stripe.Refund,
}


def session_params(form):
    """The form as nested values. Raises ValueError if Stripe would not take it."""
    tree = {}
    for name, value in parse_qsl(form, keep_blank_values=True, strict_parsing=True):
        *parents, last = re.findall(r"[^\[\]]+", name)
        node = tree
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = value
    return _typed(tree, SessionCreateParams, "params")


def check_object(value):
    """Raises ValueError if the object has a field that Stripe's does not."""
    unknown = value.keys() - CLASSES[value["object"]].__annotations__.keys()
    if unknown:
        raise ValueError(f"a {value['object']} has no {unknown}")


def _options(kind):
    """The alternatives of a type, without wrappers and forward references."""
    if isinstance(kind, str | typing.ForwardRef):
        text = kind if isinstance(kind, str) else kind.__forward_arg__
        return _options(eval(text, vars(sys.modules[SessionCreateParams.__module__])))
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, typing.NotRequired):
        options = [option for part in parts for option in _options(part)]
        # The package adds `str` to every enumeration, for values that Stripe may add later.
        names = [it for it in options if typing.get_origin(it) is typing.Literal]
        return [it for it in options if it is not str or not names]
    return [kind]


def _typed(value, kind, where):
    for option in _options(kind):
        origin, parts = typing.get_origin(option), typing.get_args(option)
        if isinstance(value, str):
            if option is str or (origin is typing.Literal and value in parts):
                return value
            if option is int and value.isdigit():
                return int(value)
            if option is bool and value in ("true", "false"):
                return value == "true"
        elif origin is list and list(value) == [str(index) for index in range(len(value))]:
            return [_typed(item, parts[0], f"{where}[]") for item in value.values()]
        elif origin is dict:
            return {name: _typed(item, parts[1], where) for name, item in value.items()}
        elif hasattr(option, "__required_keys__"):
            fields = option.__annotations__
            odd = (value.keys() - fields.keys()) | (option.__required_keys__ - value.keys())
            if odd:
                raise ValueError(f"{where} has or lacks {odd}")
            return {name: _typed(it, fields[name], f"{where}.{name}") for name, it in value.items()}
    raise ValueError(f"{where} cannot be {value!r}")
