"""The parts of an analysis, each named after its main key in analysis.json. Free of torch."""

from collections.abc import Iterable

from stackelberg_mfg.errors import InputError, unknown_name

# Each with its title, and the keys that it fills beside its own.
PARTS = {
    "unregulated_cost": ("No policy", ("unregulated_cost_stderr", "unregulated_policy")),
    "best_constant_cost": ("Best flat policy", ("best_constant_cost_stderr", "best_constant_policy")),
    "first_best_cost": ("First best", ("first_best_cost_stderr",)),
    "price_of_anarchy": ("Price of anarchy", ()),
    "sensitivities": ("Sensitivities", ("sensitivities_stderr", "elasticities")),
    "continuous_time_cost": ("Continuous time", ("continuous_time_cost_stderr", "continuous_time")),
    "finite_population": ("Finite populations", ()),
}


def chosen_parts(names: str | Iterable[str] | None) -> list[str]:
    if names is None:
        return list(PARTS)
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in given:
        if not isinstance(name, str) or name not in PARTS:
            raise unknown_name("part of the analysis", name, PARTS)
    if not given:
        raise InputError(f"Name at least one part of the analysis: {', '.join(PARTS)}.")
    return [name for name in PARTS if name in given]


def keys_of(part: str) -> tuple[str, ...]:
    return (part, *PARTS[part][1])
