"""Who takes part: `family` or `family:setting=value,setting=value/value`, where `/` lists alternatives.

A setting of the search, such as `beam=64`, pins the entrant to that one search in place of a curve.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from navindex.checks import check_choice, check_precision, check_ratio, check_recall
from navindex.methods import METHODS
from navindex_eval.contestants.base import Contestant, Effort
from navindex_eval.contestants.faiss import FaissFlat, FaissHnsw, FaissNsg, FaissPipnn
from navindex_eval.contestants.navigable import Navindex
from navindex_eval.contestants.partitions import Lorann, Scann
from navindex_eval.contestants.peers import Hnswlib, SymphonyQg, Usearch
from navindex_eval.contestants.quantised_graphs import Deglib, Glass

FAMILIES: dict[str, type[Contestant]] = {
    "navindex": Navindex,
    "faiss-flat": FaissFlat,
    "faiss-hnsw": FaissHnsw,
    "faiss-nsg": FaissNsg,
    "faiss-pipnn": FaissPipnn,
    "hnswlib": Hnswlib,
    "usearch": Usearch,
    "symphonyqg": SymphonyQg,
    "glass": Glass,
    "deglib": Deglib,
    "scann": Scann,
    "lorann": Lorann,
}
QUICK = (
    *("navindex", "faiss-flat", "faiss-hnsw", "faiss-pipnn", "hnswlib", "usearch"),
    *("symphonyqg:nbits=32/8", "symphonyqg:max_degree=64,ef_construction=400"),
)
COMPACT = ("navindex:precision=32/16/8", "usearch:dtype=f16/i8", "faiss-hnsw:M=32,codes=SQ8", "symphonyqg:nbits=8")
_CERTIFY = {"true": True, "reachable": "reachable", "false": False}


class Entrant(NamedTuple):
    family: str
    settings: dict[str, Any]
    pin: Effort = None

    @property
    def label(self) -> str:
        """The shortest text that enters it again."""
        defaults = FAMILIES[self.family].defaults
        changed = [f"{name}={_spelled(value)}" for name, value in self.settings.items() if value != defaults[name]]
        if self.pin is not None:
            changed.append(f"{'recall' if isinstance(self.pin, float) else FAMILIES[self.family].beam_name}={self.pin}")
        return self.family + (":" + ",".join(changed) if changed else "")

    @property
    def build(self) -> tuple[str, dict[str, Any]]:
        """What decides the index that is built."""
        searching = FAMILIES[self.family].search_settings
        return self.family, {name: value for name, value in self.settings.items() if name not in searching}


def choose_entrants(texts: Sequence[str] | None, wide: bool = False, alphas: Sequence[float] = (1.0,)) -> list[Entrant]:
    """With `wide`, a family named without settings brings its grid, and navindex each of its methods."""
    entrants = []
    for text in texts or (FAMILIES if wide else QUICK):
        family, _, written = text.partition(":")
        check_choice(family, "a contestant", FAMILIES)
        grid = list(FAMILIES[family].grid) if wide and not written else [written]
        if family == "navindex" and wide and not written:
            grid += [f"method={method}" for method in METHODS]
        for settings in grid:
            ignores_alpha = any(f"certify={value}" in settings.lower() for value in ("false", "reachable"))
            if family == "navindex" and "alpha=" not in settings and not ignores_alpha:
                settings += f",alpha={'/'.join(map(str, alphas))}"
            entrants += _expand(family, settings)
    return list({entrant.label: entrant for entrant in entrants}.values())


def _expand(family: str, written: str) -> list[Entrant]:
    kind = FAMILIES[family]
    choices = {name: [value] for name, value in kind.defaults.items()}
    pin_names = list(dict.fromkeys([kind.beam_name, "beam"])) if kind.has_beam else []
    pin_names += ["recall"] if family == "navindex" else []
    pins: list[Effort] = []
    for setting in filter(None, written.split(",")):
        name, _, values = setting.strip().partition("=")
        if name in kind.defaults:
            choices[name] = [_value(name, text, kind.defaults[name]) for text in values.split("/")]
        elif name not in pin_names:
            raise ValueError(f"{family} has no setting {name!r}; it has {', '.join([*choices, *pin_names]) or 'none'}")
        elif pins:
            raise ValueError(f"{family}:{written} says twice how hard to search; give one of {', '.join(pin_names)}")
        else:
            pins = [_value(name, text, 0.99 if name == "recall" else 64) for text in values.split("/")]
    builds = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
    return [Entrant(family, settings, pin) for settings in builds for pin in pins or [None]]


def _value(name: str, text: str, default: Any) -> Any:
    if name == "certify":
        return _CERTIFY[check_choice(text.lower(), name, _CERTIFY)]
    if isinstance(default, bool):
        return check_choice(text.lower(), name, ("true", "false")) == "true"
    if isinstance(default, str):
        return check_choice(text, name, METHODS) if name == "method" else text
    try:
        number = type(default)(text)
    except ValueError:
        raise ValueError(f"{name} must be a number like {default}, got {text!r}") from None
    if name == "precision":
        check_precision(number)
    elif name == "recall":
        check_recall(number)
    elif default >= 1:
        check_ratio(number, name)
    elif not 0 <= number < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {text!r}")
    return number


def _spelled(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
