"""Open a saved model."""

import os

import numpy as np

from pyrocopula.checks import Name, State
from pyrocopula.covariates import Basis, basis_from_state
from pyrocopula.distributions import VineStructure
from pyrocopula.errors import ModelFileError
from pyrocopula.gp.elements import FamilySpec, UnknownFamilyError, known_families
from pyrocopula.gp.factors import FactorGP
from pyrocopula.gp.latents import LatentSet
from pyrocopula.gp.mixture import MixtureGP
from pyrocopula.gp.vine import VineGP
from pyrocopula.history.past import Past
from pyrocopula.margins.coupling import Coupling
from pyrocopula.margins.families import MarginFamily
from pyrocopula.margins.margin import FittedMargin
from pyrocopula.models.joint import JointModel
from pyrocopula.models.margin import Margin
from pyrocopula.models.pair import PairModel, fitted_pair
from pyrocopula.models.series import SeriesModel
from pyrocopula.models.vine import VineModel, fitted_vine
from pyrocopula.selection.report import Report
from pyrocopula.storage.archive import read_archive


def load(
    path: str | os.PathLike[str], families: FamilySpec = None
) -> PairModel | VineModel | JointModel:
    """The `PairModel`, `VineModel` or `JointModel` that `save` wrote.

    The file holds only names and numbers, and loading imports nothing that it names. So a model
    with families of your own needs them: `families=[MyCopula, my_margin_family]`.
    """
    supplied = list(families) if isinstance(families, list | tuple) else [families]
    margins = [family for family in supplied if isinstance(family, MarginFamily)]
    families = [f for f in supplied if f is not None and not isinstance(f, MarginFamily)]
    known_families(families)
    state = read_archive(path)
    try:
        if state["kind"] == "joint":
            return _joint(state, families, margins)
        if state["kind"] == "pair":
            return _pair(state, families)
        return _vine(state, families)
    except ModelFileError as error:
        raise ModelFileError(f"{path}: {error}") from None
    except UnknownFamilyError as error:
        raise ModelFileError(
            f"{path} uses the family {error.family!r}, which is not built in. Define or import its "
            "class, and pass it: pyrocopula.load(path, families=[MyFamily])."
        ) from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ModelFileError(
            f"{path} is damaged, or is not a model ({type(error).__name__}: {error}). Restore it "
            "from a copy, or fit the model again."
        ) from None


def _pair(state: State, families: FamilySpec) -> PairModel:
    edge = MixtureGP.from_state(state["gp"], basis_from_state(state["domain"]), families)
    first, second = _names(state["names"])
    pair = fitted_pair(edge, (first, second), _report(state["report"], edge), state["name"])
    pair.given, pair.provenance = _names(state.get("given", [])), dict(state.get("provenance", {}))
    return pair


def _vine(state: State, families: FamilySpec) -> VineModel:
    if state["kind"] != "vine":
        raise ValueError("its kind is unknown")
    basis, names = basis_from_state(state["domain"]), _names(state["names"])
    partners = np.split(state["partners"], np.cumsum(np.arange(len(names) - 1)))
    structure = VineStructure(state["order"], partners)  # type: ignore[arg-type]
    saved = {structure.edge(*edge["pair"])[:2]: edge for edge in state["edges"]}
    edges = {p: MixtureGP.from_state(edge["gp"], basis, families) for p, edge in saved.items()}
    reports = {pair: _report(edge["report"], edges[pair]) for pair, edge in saved.items()}
    factors = state.get("factors") and FactorGP.from_state(state["factors"], basis, structure.order)
    gp = VineGP(basis, structure, edges, factors=factors or None)
    vine = fitted_vine(gp, names, reports, bool(state["grouped"]), state["name"])
    vine.provenance = dict(state.get("provenance", {}))
    return vine


def _joint(state: State, families: FamilySpec, own: list[MarginFamily]) -> JointModel:
    vine = _vine(state["vine"], families)
    basis = basis_from_state(state["domain"]) if state.get("domain") else vine.basis
    margins = [Margin(FittedMargin.from_state(margin, basis, own)) for margin in state["margins"]]
    if tuple(margin.name for margin in margins) != vine.names:
        raise ValueError("its margins are not those of its vine's variables")
    fitted, saved = [margin.fitted for margin in margins], state.get("coupling")
    if state.get("history"):
        return _series(state["history"], {m.name: m for m in margins}, vine, basis, families, own)
    coupling = saved and Coupling.from_state(saved, fitted, vine.gp)
    model = JointModel(
        {m.name: m for m in margins}, vine, basis, bool(state["latent"]), coupling or None
    )
    model.skips_gaps = bool(state.get("skips_gaps"))
    return model


def _series(
    state: State,
    margins: dict[str, Margin],
    vine: VineModel,
    basis: Basis,
    families: FamilySpec,
    own: list[MarginFamily],
) -> SeriesModel:
    places, remembering, edges = range(np.shape(state["support"])[1]), {}, {}

    def columns(saved: State, part: LatentSet) -> list[int]:
        if len(saved["columns"]) != part.basis.width:
            raise ValueError("its history is malformed")
        return [places[column] for column in saved["columns"]]

    def margin_of(saved: State) -> FittedMargin:
        margin = FittedMargin.from_state(saved["latents"], basis_from_state(saved["domain"]), own)
        margin.columns = columns(saved, margin)
        return margin

    steady = {int(saved["column"]): margin_of(saved) for saved in state.get("steady", ())}
    past = Past.from_state(state, basis, [margin.fitted for margin in margins.values()], steady)
    for (name, plain), saved in zip(margins.items(), state["margins"], strict=True):
        remembering[name] = plain.fitted if saved is None else margin_of(saved)
        if saved is not None:
            remembering[name].without_past = places[saved["blind"]], plain.fitted
    for saved in state["edges"]:
        gp = MixtureGP.from_state(saved["latents"], basis_from_state(saved["domain"]), families)
        gp.columns, (first, second) = columns(saved, gp), saved["pair"]
        edges[first, second] = gp
    if not edges.keys() <= vine.gp.edges.keys():
        raise ValueError("its history has an edge that its vine lacks")
    return SeriesModel(margins, vine, past, remembering, vine.gp.with_edges(edges))


def _report(state: State, edge: MixtureGP) -> Report:
    report, loose = Report.from_state(state), state.get("loose")
    shape = len(edge.names) or 1, edge.basis.size
    if loose is not None and not (
        len(loose) and loose.shape[1:] == shape and np.isfinite(loose).all()
    ):
        raise ValueError("the posterior for its contrasts is malformed")
    return report


def _names(saved: list[Name]) -> tuple[Name, ...]:
    if not all(isinstance(name, str | int) for name in saved) or len(set(saved)) < len(saved):
        raise ValueError("the variables' names are malformed")
    return tuple(saved)
