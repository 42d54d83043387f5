"""Latent-variable models for PyMC, with samplers that use their structure."""

from importlib.metadata import version

from latentzoo import datasets, plot
from latentzoo.comparison import compare_samplers
from latentzoo.diagnostics import ConvergenceWarning
from latentzoo.entrywise import by_entry
from latentzoo.ep.any_model import expectation_propagation
from latentzoo.fitting import describe_updates, fit
from latentzoo.models.common.checks import DataWarning, ModeWarning, ResidualWarning
from latentzoo.models.common.distributions import InverseWishart
from latentzoo.models.fmri.activation import activation_map
from latentzoo.models.fmri.builder import fmri_activation
from latentzoo.models.fmri.prior import FmriPrior
from latentzoo.models.fmri.study import fmri_from_bids
from latentzoo.models.gpfa.builder import hemodynamic_gpfa
from latentzoo.models.gpfa.prior import GpfaPrior
from latentzoo.models.gpfa.summary import hrf_summary
from latentzoo.models.intercept.builder import varying_intercept
from latentzoo.models.intercept.prior import InterceptPrior
from latentzoo.models.io.spikes.binning import read_spikes
from latentzoo.models.io.tables.reading import read_table
from latentzoo.models.linear.assessment import (
    prior_from_data,
    prior_from_expert,
    prior_from_posterior,
)
from latentzoo.models.linear.builders import factor_analysis, ppca, regression, source_separation
from latentzoo.models.linear.closed_form import closed_form
from latentzoo.models.linear.loadings import factor_correlations, loading_summary
from latentzoo.models.linear.prior import LinearPrior
from latentzoo.models.linear.sources import remove_sources, source_summary
from latentzoo.models.poisson.builder import poisson_lds
from latentzoo.models.poisson.clusters.summary import cluster_summary
from latentzoo.models.poisson.coupling import coupling
from latentzoo.models.poisson.modes import mode_summary
from latentzoo.models.poisson.prediction import co_smoothing, forecast
from latentzoo.models.poisson.prior import PoissonPrior
from latentzoo.models.poisson.shares import activity_shares
from latentzoo.plot.report import activation_report
from latentzoo.prediction import add_log_likelihood, predict, score, transform, z_scores
from latentzoo.results import align
from latentzoo.samplers.ep.site import SiteError
from latentzoo.samplers.graph import EditedModelError
from latentzoo.samplers.open.derived import UpdateWarning
from latentzoo.samplers.open.steps import gibbs_steps
from latentzoo.samplers.steps import ICM, BlockedGibbs
from latentzoo.validation import cross_validate

__version__ = version("latentzoo")

__all__ = [
    "ICM",
    "BlockedGibbs",
    "ConvergenceWarning",
    "DataWarning",
    "EditedModelError",
    "FmriPrior",
    "GpfaPrior",
    "InterceptPrior",
    "InverseWishart",
    "LinearPrior",
    "ModeWarning",
    "PoissonPrior",
    "ResidualWarning",
    "SiteError",
    "UpdateWarning",
    "activation_map",
    "activation_report",
    "activity_shares",
    "add_log_likelihood",
    "align",
    "by_entry",
    "closed_form",
    "cluster_summary",
    "co_smoothing",
    "compare_samplers",
    "coupling",
    "cross_validate",
    "datasets",
    "describe_updates",
    "expectation_propagation",
    "factor_analysis",
    "factor_correlations",
    "fit",
    "fmri_activation",
    "fmri_from_bids",
    "forecast",
    "gibbs_steps",
    "hemodynamic_gpfa",
    "hrf_summary",
    "loading_summary",
    "mode_summary",
    "plot",
    "poisson_lds",
    "ppca",
    "predict",
    "prior_from_data",
    "prior_from_expert",
    "prior_from_posterior",
    "read_spikes",
    "read_table",
    "regression",
    "remove_sources",
    "score",
    "source_separation",
    "source_summary",
    "transform",
    "varying_intercept",
    "z_scores",
]
