"""The functions that users call. Raw input is checked and converted here, once."""

from pyrocopula.api.copulas import fit_pair, fit_vine
from pyrocopula.api.exchange import from_pyvinecopulib
from pyrocopula.api.information import bi_ksg_entropy, information_by_size, mutual_information
from pyrocopula.api.loading import load
from pyrocopula.api.pairs import Pairs, pairwise
from pyrocopula.api.scores import Scores, cross_validate
from pyrocopula.api.table import fit, fit_margin
from pyrocopula.information.estimate import Estimate
from pyrocopula.margins.families import MarginFamily
from pyrocopula.models.joint import JointModel
from pyrocopula.models.margin import Margin
from pyrocopula.models.pair import PairModel
from pyrocopula.models.series import SeriesModel
from pyrocopula.models.vine import VineModel
from pyrocopula.selection.options import FitOptions
from pyrocopula.tables.files import read_table
from pyrocopula.tables.spikes import from_spikes
from pyrocopula.tables.trials import from_trials
