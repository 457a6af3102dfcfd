"""How many fresh samples to take between two searches. Zero ends the refinement."""

import math

FIRST_ROUND = 16
# The follower's equation is far less noisy than the leader's gradient.
FIRST_ROUND_WITHOUT_LEADER = 6
_FEWEST_SAMPLES = 4
_MOST_SAMPLES = 400
_LEAST_RESERVE = 12


def already_enough(one_sample_error: float, tolerance: float, taken: int) -> bool:
    """Whether a first round of stratified samples may end early."""
    return taken >= _FEWEST_SAMPLES and one_sample_error / math.sqrt(taken) < tolerance / 2


def for_tolerance(one_sample_error: float, tolerance: float, taken: int) -> int:
    """Enough more to bring the error of their mean to `tolerance`, unless that would gain little."""
    needed = min((one_sample_error / tolerance) ** 2, _MOST_SAMPLES)
    return math.ceil(needed) - taken if needed > 1.5 * taken else 0


def within_budget(steps_left: int, last_search_steps: int, taken: int) -> int:
    """Four times as many as so far; in the last round, all the steps that the next search will not need."""
    reserve = max(_LEAST_RESERVE, 3 * last_search_steps // 2)
    spare, wanted = steps_left - reserve, max(FIRST_ROUND, 4 * taken)
    wanted = wanted if spare >= 2 * wanted + reserve else spare
    return wanted if wanted > taken // 4 else 0
