"""A result as JSON values and named tensors, and back. See docs/reference/format.md."""

import copy
from dataclasses import asdict, fields
from typing import Any, TypeVar

import safetensors.torch
import torch
from torch import Tensor, nn

from ..._errors import Caution, InputError, Note, cautions, code_of
from ...censoring._kaplan_meier import StepCurve
from ...censoring._settings import check_levels
from ...censoring._weights import Diagnostics
from ...curves._distribution import ErrorDistribution, ShiftedDistribution
from ...curves._survival import CurveModel, NetworkModel, ParametricModel, ResidualModel
from ...data._schema import Origin
from ...design._design import check_width
from ...linear._estimate import FURTHER_FITS, Estimate
from ...linear._method import LambdaPath
from ...nn._aft_network import Network, Shape, network_for
from ...nn._ensemble import Ensemble, EnsembleShape
from ...options._fits import NetworkOptions, TabularOptions
from .._record import Record
from .._result import LinearResult, NeuralResult, Result, Training
from ._migration import upgraded

Stored = tuple[dict[str, Any], dict[str, Tensor]]
_R = TypeVar("_R", LinearResult, NeuralResult)
_PLAIN = [f.name for f in fields(Record) if f.name not in ("origin", "diagnostics", "curve_model")]


def prefixed(prefix: str, tensors: dict[str, Any]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": t for name, t in tensors.items() if isinstance(t, Tensor)}


def tensor_bytes(tensors: dict[str, Tensor]) -> bytes:
    return safetensors.torch.save({k: t.cpu().contiguous().clone() for k, t in tensors.items()})


def under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Any]:
    start = prefix + "."
    return {name.removeprefix(start): t for name, t in tensors.items() if name.startswith(start)}


def encode(result: Result) -> Stored:
    """A competing cause and each imputation go under those names, without the origin."""
    values, tensors = _encode_alone(result)
    if result.competing is not None:
        theirs, their_tensors = _encode_alone(result.competing)
        del theirs["origin"]
        values |= {"competing": theirs, "is_rival": result.is_competitor}
        own = {name: t for name, t in their_tensors.items() if not name.startswith("network.")}
        tensors |= prefixed("competing", own)
    for k, member in enumerate(result.imputations if isinstance(result, LinearResult) else ()):
        theirs, their_tensors = _encode_alone(member)
        # The report shows only the pooled fit's.
        theirs |= {"checks": [], "treatment": None, "risk_groups": {"times": [], "groups": []}}
        del theirs["origin"]
        values.setdefault("imputations", []).append(theirs)
        tensors |= prefixed(f"imputation.{k}", their_tensors)
    return values, tensors


def _encode_alone(result: Result) -> Stored:
    record = result.record
    values = {"kind": result.kind, **{name: getattr(record, name) for name in _PLAIN}}
    values |= {"origin": asdict(record.origin), "diagnostics": asdict(record.diagnostics)}
    values["cautions"] = cautions(result.notes)
    values["codes"] = {note: code_of(note) for note in result.notes}
    values["law"], tensors = _encode_curves(record.curve_model)
    if isinstance(result, LinearResult):
        found = result.estimate
        values["linear"] = {"stderr_method": found.stderr_method, "converged": found.converged}
        tensors |= prefixed("linear", vars(found))
        for name in FURTHER_FITS:
            if (further := getattr(found, name)) is not None:
                tensors |= prefixed(name, vars(further))
        for k, path in enumerate(found.paths):
            tensors |= prefixed(f"path.{k}", vars(path))
    if isinstance(result, NeuralResult):
        values["neural"] = {**result.training._asdict(), "shape": result.network.shape._asdict()}
        tensors |= prefixed("network", result.network.state_dict())
    return values, tensors


def decode(stored: Stored, encoder: nn.Module | None = None) -> LinearResult | NeuralResult:
    stored = upgraded(*stored), stored[1]
    record, kind = _record(*stored), stored[0]["kind"]
    if kind == NeuralResult.kind:
        return _with_competitor(_neural(record, *stored, encoder), *stored)
    if kind != LinearResult.kind:
        raise ValueError(f"unknown kind {kind!r}")
    if encoder is not None:
        raise InputError("This model is linear, so it takes no encoder.")
    result = _linear(record, *stored)
    members = []
    for k, values in enumerate(stored[0].get("imputations", ())):
        own = values | {"origin": stored[0]["origin"]}, under(f"imputation.{k}", stored[1])
        members.append(_linear(_record(*own), *own))
    result.imputations = members
    return _with_competitor(result, *stored)


def _with_competitor(result: _R, values: dict[str, Any], tensors: dict[str, Tensor]) -> _R:
    if "competing" not in values:
        return result
    stored = values["competing"] | {"origin": values["origin"]}, under("competing", tensors)
    record = _record(*stored)
    competitor: Any
    if isinstance(result, NeuralResult):
        result.network = result.network.for_cause(int(values["is_rival"]))
        network = result.network.for_cause(int(not values["is_rival"]))
        competitor = NeuralResult(record, network, result.training)
    else:
        competitor = _linear(record, *stored)
    first, second = (competitor, result) if values["is_rival"] else (result, competitor)
    first.compete_with(second)
    return result


def decode_around(stored: Stored, network: Network) -> NeuralResult:
    """A network's result, where the network itself is at hand."""
    values, tensors = upgraded(*stored), stored[1]
    training = Training(*(values["neural"][name] for name in Training._fields))
    return _with_competitor(
        NeuralResult(_record(values, tensors), network, training), values, tensors
    )


def _encode_curves(model: CurveModel) -> tuple[dict[str, Any] | None, dict[str, Tensor]]:
    if isinstance(model, ResidualModel):
        return None, prefixed("residuals", model.residuals._asdict())
    errors = {"knots": model.errors.knots, "log_slopes": model.errors.log_slopes}
    if isinstance(model, NetworkModel):
        own = {"offset": model.errors.offset, "log_cuts": model.log_cuts}
        return {"horizon": model.horizon, "of_network": True}, prefixed("law", errors | own)
    values = {"horizon": model.horizon, "on_prediction": model.on_prediction}
    return values, prefixed("law", errors | model._asdict())


def _curves(stored: dict[str, Any] | None, tensors: dict[str, Tensor], width: int) -> CurveModel:
    if stored is None:
        residuals = StepCurve(**under("residuals", tensors))
        if residuals.knots.ndim != 1 or residuals.knots.shape != residuals.values.shape:
            raise ValueError("the residual curve's knots and values differ in shape")
        return ResidualModel(residuals)
    parts = under("law", tensors)
    if stored.get("of_network"):
        log_cuts = parts.pop("log_cuts", None)
        errors = ShiftedDistribution(**parts)
        errors.quantile(errors.knots.new_full((1,), 0.5))  # it fails if the shapes do not agree
        return NetworkModel(errors, stored["horizon"], log_cuts)
    model = ParametricModel(
        ErrorDistribution(parts.pop("knots"), parts.pop("log_slopes")), **parts, **stored
    )
    row = model.slopes.new_zeros(1, width)
    model.curves(row, row.new_zeros(1)).quantile([0.5])  # it fails if the shapes do not agree
    return model


def _record(values: dict[str, Any], tensors: dict[str, Tensor]) -> Record:
    origin = Origin.restored(values["origin"])
    if origin.schema.formula is not None:
        check_width(origin.schema.formula.width())
    record = Record(
        origin=origin,
        diagnostics=Diagnostics(**values["diagnostics"]),
        curve_model=_curves(values["law"], tensors, len(origin.schema.terms)),
        **{name: values[name] for name in _PLAIN if name in values},
    )
    codes, serious = values.get("codes", {}), values.get("cautions", ())
    for notes in (
        origin.notes,
        record.notes,
        record.conformal["cautions"] if record.conformal else [],
    ):
        notes[:] = [(Caution if n in serious else Note)(n, codes.get(n)) for n in notes]
    return record


def _linear(record: Record, values: dict[str, Any], tensors: dict[str, Tensor]) -> LinearResult:
    levels, _ = check_levels(record.options["tau"])
    shape = (len(levels), len(record.origin.schema.terms) + 1)
    estimate = _estimate(under("linear", tensors) | values["linear"], shape)
    for name in FURTHER_FITS:
        if further := under(name, tensors):
            setattr(estimate, name, _estimate(further | values["linear"], shape))
    for k, tau in enumerate(levels):
        if path := under(f"path.{k}", tensors):
            estimate.paths.append(LambdaPath(tau=tau, cv=path.pop("cv", None), **path))
    return LinearResult(record, estimate)


def _estimate(stored: dict[str, Any], shape: tuple[int, int]) -> Estimate:
    """It checks the shapes, so that a damaged fit fails here and not in a prediction."""
    parts: dict[str, Any] = dict.fromkeys(("stderr", "covariance", "frequency", "stability"))
    parts |= stored
    for name in ("pilot", "coef", "refit", "stderr", "stability"):
        if parts[name] is not None and parts[name].shape != shape:
            raise ValueError(f"{name} does not have shape {shape}")
    size = int(parts["refit"].isfinite().sum())
    if parts["covariance"] is not None and parts["covariance"].shape != (size, size):
        raise ValueError(f"covariance does not have shape {(size, size)}")
    return Estimate(**parts, paths=[])


def _neural(
    record: Record, values: dict[str, Any], tensors: dict[str, Tensor], encoder: nn.Module | None
) -> NeuralResult:
    """The stored weights, in the built-in encoder or in a copy of the user's."""
    training = dict(values["neural"])
    shape, own = training.pop("shape"), training["encoder"]
    if own is not None and encoder is None:
        raise InputError(
            f"This model has its own encoder ({own!s:.100}), and loading builds no class that "
            "a file names. Pass a new one of the same shape: load(path, encoder=...), or "
            "--encoder on the command line."
        )
    if own is None and encoder is not None:
        raise InputError("This model has the built-in encoder, so it takes no other.")
    encoder = copy.deepcopy(encoder)
    # Nothing is allocated for the sizes that the file states: its own tensors are put in place.
    with torch.device("meta"):
        network: Network
        if "layout" in shape:
            network = Ensemble(EnsembleShape(**shape), TabularOptions.among(record.options))
        else:
            network = network_for(encoder, Shape(**shape), NetworkOptions.among(record.options))
    try:
        network.load_state_dict(under("network", tensors), assign=True)
    except RuntimeError as error:
        raise InputError(f"The stored weights do not fit the encoder. {error}") from None
    return NeuralResult(record, network.eval(), Training(**training))
