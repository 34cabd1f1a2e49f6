"""Adam followed by the penalty's proximal step."""

from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._errors import InputError, check_number
from ._penalty import (
    AdaptiveGroupL1,
    AdaptiveL1,
    Penalty,
    check_penalty,
    group_means,
    group_parts,
    group_prox,
    l1_prox,
    matching,
    proximal_step,
)


class ProximalAdam(torch.optim.Optimizer):
    """Adam whose penalised parameters reach exact zeros.

    After each Adam step, coordinate j is shrunk by lr · strengthⱼ / (√v̂ⱼ + eps): the threshold has
    to use Adam's own step size, or the solution is not the penalised one. On full batches it
    converges to the exact solution. On small batches the set of zeros depends on the seed.
    The weights in a group of ``AdaptiveGroupL1`` share their mean v̂, which makes its step exact.
    Clipping gradients, or accumulating uneven batches of a mean loss, moves the solution.

    Args:
        params: Parameters or parameter groups, as for any optimiser.
        penalties: The penalty of each penalised parameter. The others get plain Adam. The
            package's own are part of ``state_dict()``. Yours needs a value, ``penalty(coef)``, and
            ``penalty.prox(coef, step)``, which gets each weight's step size. Give it again to an
            optimiser that loads a state.
        lr: The learning rate.
        betas: The decay rates of the gradient's mean and square.
        eps: Added to √v̂.
        amsgrad: Never let √v̂ fall, which stops Adam from leaving a solution it has reached.
        weight_decay: Each step first multiplies a parameter by 1 − lr · weight_decay, as in AdamW.

    Examples:
        >>> coef = torch.nn.Parameter(torch.ones(2))
        >>> penalty = AdaptiveL1(torch.tensor([1.0, 0.1]), lam=0.5, n_rows=1)
        >>> optimizer = ProximalAdam([coef], penalties={coef: penalty}, lr=0.1)
        >>> for _ in range(300):
        ...     optimizer.zero_grad()
        ...     (coef - torch.tensor([1.0, 0.1])).square().sum().backward()
        ...     optimizer.step()
        >>> coef.detach().round(decimals=3)
        tensor([0.7500, 0.0000])
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        penalties: Mapping[Tensor, Penalty] | None = None,
        lr: float = 1e-2,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        amsgrad: bool = True,
        weight_decay: float = 0.0,
    ) -> None:
        defaults = {
            "lr": check_number("lr", lr, or_equal=True),
            "betas": tuple(check_number("betas", beta, or_equal=True, below=1) for beta in betas),
            "eps": check_number("eps", eps),
            "amsgrad": amsgrad,
            "weight_decay": check_number("weight_decay", weight_decay, or_equal=True),
        }
        super().__init__(params, defaults)
        self._own_penalties: dict[Tensor, Any] = {}
        """Those with a ``prox`` of their own. The state alone describes the others."""
        for parameter, penalty in (penalties or {}).items():
            self.penalize(parameter, penalty)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_own_penalties": self._own_penalties}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("_own_penalties", {})  # an earlier release's pickle has none

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Options of torch's optimisers that this one lacks would otherwise pass unnoticed."""
        check_number("weight_decay", param_group.get("weight_decay", 0), or_equal=True)
        if param_group.get("maximize"):
            raise InputError("ProximalAdam cannot maximize. Change the sign of the loss.")
        super().add_param_group(param_group)

    def penalize(self, parameter: Tensor, penalty: Penalty) -> None:
        """Set a parameter's penalty from the next step on, as when the pilot stage ends."""
        optimised = chain.from_iterable(group["params"] for group in self.param_groups)
        if not any(parameter is other for other in optimised):
            raise InputError("A penalised parameter must be among the optimiser's parameters.")
        check_penalty(penalty)
        state = self.state[parameter]
        for name in ("strength", "groups"):
            state.pop(name, None)
        if isinstance(penalty, AdaptiveGroupL1):
            state["strength"], state["groups"] = group_parts(penalty, parameter)
        elif isinstance(penalty, AdaptiveL1):
            state["strength"] = matching(penalty.strength, parameter)
        if getattr(penalty.prox, "__func__", None) in (AdaptiveL1.prox, AdaptiveGroupL1.prox):
            self._own_penalties.pop(parameter, None)
            state.pop("has_own_prox", None)
        else:
            self._own_penalties[parameter], state["has_own_prox"] = penalty, True

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """torch gives every tensor its parameter's type, which would round the groups' numbers."""
        super().load_state_dict(state_dict)
        for saved, group in zip(state_dict["param_groups"], self.param_groups, strict=True):
            for key, parameter in zip(saved["params"], group["params"], strict=True):
                if (groups := state_dict["state"].get(key, {}).get("groups")) is not None:
                    self.state[parameter]["groups"] = groups.to(parameter.device)
        for parameter, penalty in self._own_penalties.items():
            if "strength" in self.state[parameter]:
                penalty.strength = self.state[parameter]["strength"].view_as(penalty.strength)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad.to_dense(), group)
        return loss

    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        """θ ← prox((1 − lr · weight_decay) · θ − size · m̂), where size = lr / (√v̂ + eps).

        m̂ and v̂ are the running means of the gradient and of its square, with Adam's correction.
        """
        state = self.state[parameter]
        if state.get("has_own_prox") and parameter not in self._own_penalties:
            raise InputError(
                "This state was saved with a penalty that has a prox of its own, which a state "
                "cannot hold. Give that penalty to the optimiser, in penalties or with penalize."
            )
        if "step" not in state:
            state["step"] = 0
            for name in ("exp_avg", "exp_avg_sq", "max_exp_avg_sq"):
                state[name] = torch.zeros_like(parameter)
        state["step"] += 1

        beta1, beta2 = group["betas"]
        mean = state["exp_avg"].lerp_(gradient, 1 - beta1)
        square = state["exp_avg_sq"].lerp_(gradient.square(), 1 - beta2)
        if group["amsgrad"]:
            square = torch.maximum(state["max_exp_avg_sq"], square, out=state["max_exp_avg_sq"])
        if "groups" in state:
            state["groups"] = state["groups"].to(parameter.device)
            square = group_means(square, state["groups"])
        mean_correction = 1 - beta1 ** state["step"]
        square_correction = 1 - beta2 ** state["step"]

        size = group["lr"] / ((square / square_correction).sqrt_() + group["eps"])
        if decay := group.get("weight_decay"):  # an earlier release's state has none
            parameter.mul_(1 - group["lr"] * decay)
        parameter.addcmul_(size, mean, value=-1 / mean_correction)
        if parameter in self._own_penalties:
            parameter.copy_(proximal_step(self._own_penalties[parameter], parameter, size))
        elif "groups" in state:
            strength = state["strength"].to(parameter.device)
            parameter.copy_(group_prox(parameter, size, strength, state["groups"]))
        elif "strength" in state:
            parameter.copy_(l1_prox(parameter, size, state["strength"].to(parameter.device)))
