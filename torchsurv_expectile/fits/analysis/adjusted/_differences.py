"""Arms beside the first one, and whether those differences are alike in all subgroups."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...._intervals import Z95, half_widths, joint_p_values, p_values
from ._estimated import Estimated
from ._statistics import Statistic

_DIFFERENCE = ("difference", "difference_stderr", "difference_lower", "difference_upper", "p_value")


def columns_of(name: str, arms: Sequence[Statistic], confidence: float) -> dict[str, Tensor]:
    """A table's columns, each of shape (arms, m). The first arm's differences are NaN."""
    reference = arms[0]
    blank = [torch.full_like(reference.lower, torch.nan)] * len(_DIFFERENCE)
    differences = [blank, *(_difference(arm, reference, confidence) for arm in arms[1:])]
    columns = {
        name: [arm.estimate.value for arm in arms],
        "stderr": [arm.estimate.stderr for arm in arms],
        "lower": [arm.lower for arm in arms],
        "upper": [arm.upper for arm in arms],
    }
    for k, column in enumerate(_DIFFERENCE):
        columns[column] = [difference[k] for difference in differences]
    columns["beyond_follow_up"] = [arm.is_beyond | reference.is_beyond for arm in arms]
    return {column: torch.stack(rows) for column, rows in columns.items()}


def _difference(arm: Statistic, reference: Statistic, confidence: float) -> list[Tensor]:
    """The parts that ``_DIFFERENCE`` names."""
    difference = arm.estimate - reference.estimate
    value, correlation = difference.value, arm.estimate.correlation(reference.estimate)

    def sides(confidence: float) -> tuple[Tensor, Tensor]:
        """Zou and Donner join the two sides that push the difference the same way."""
        own, other = arm.sides(confidence), reference.sides(confidence)
        if not (arm.is_lopsided or reference.is_lopsided):
            return difference.stderr, difference.stderr
        return _joined(own[0], other[1], correlation), _joined(own[1], other[0], correlation)

    below, above = (half_widths(side, None, confidence) for side in sides(confidence))
    towards_zero = torch.where(value > 0, *sides(0.95))
    is_rounding = _is_rounding(difference, arm.estimate, reference.estimate)
    p_value = p_values(value, towards_zero).masked_fill_(
        towards_zero.isinf() | is_rounding, torch.nan
    )
    lower, upper = (end.clamp(-arm.most, arm.most) for end in (value - below, value + above))
    return [value, difference.stderr, lower, upper, p_value]


def _is_rounding(gap: Estimated, *parts: Estimated) -> Tensor:
    """Where a gap is 0 for certain, its ratio to its standard error means nothing."""
    size = torch.stack([part.value.abs() + part.stderr.nan_to_num(0) for part in parts]).amax(0)
    return gap.value.abs() + gap.stderr <= 1e-6 * size


def _joined(first: Tensor, second: Tensor, correlation: Tensor) -> Tensor:
    """√(a² + b² − 2ρab), which is ∞ if either is."""
    variance = first**2 + second**2 - 2 * correlation * first * second
    return variance.clamp_min(0).sqrt().masked_fill((first + second).isinf(), torch.inf)


def interaction_p_values(groups: Sequence[Sequence[Statistic]]) -> Tensor:
    """Shape (arms, m): Wald's test that an arm's difference is the same in every subgroup.

    With d the subgroups' differences less the first subgroup's, χ² = dᵀ Var(d)⁻¹ d.
    """
    tests = [torch.full_like(groups[0][0].lower, torch.nan)]
    for arm in range(1, len(groups[0])):
        first, *others = (group[arm].estimate - group[0].estimate for group in groups)
        gaps = [other - first for other in others]
        if not gaps:
            tests.append(tests[0])
            continue
        each = [group[k].widening.z(0.95) / Z95 for group in groups for k in (0, arm)]
        widening = sum(each) / len(each)
        is_fixed = torch.stack([_is_rounding(gap, groups[0][arm].estimate) for gap in gaps]).any(0)
        tests.append(_wald(gaps, widening).masked_fill_(is_fixed, torch.nan))
    return torch.stack(tests)


def _wald(gaps: Sequence[Estimated], widening: float) -> Tensor:
    scores = torch.stack([gap.value / gap.stderr for gap in gaps], dim=1)
    rows = [torch.stack([gap.correlation(other) for other in gaps], dim=1) for gap in gaps]
    inverse = torch.linalg.pinv(torch.stack(rows, dim=1), hermitian=True)
    statistic = (scores[:, None] @ inverse @ scores[:, :, None]).flatten()
    return joint_p_values(statistic / widening**2, len(gaps))
