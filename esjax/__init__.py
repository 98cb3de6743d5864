"""Energy sharing for energy-harvesting sensor nodes: a JAX simulator, exact solver and learners.

The public interface is the names below, `esjax.models`, `esjax.tasks`, `esjax.traces`, and the
modules `gymnax`, `gymnasium` and `jaxmarl` of `esjax.adapters`. Every other module is internal.
"""

from esjax import compat, tasks, traces  # noqa: F401  (compat registers the kinds of old files)
from esjax.arrays.checks import ConvergenceWarning, InputError
from esjax.arrays.random_words import Stream
from esjax.exact.derived.mdp import check_model
from esjax.exact.hindsight import hindsight
from esjax.exact.lower_bound.lagrangian import lower_bound
from esjax.exact.mdp import Solution
from esjax.exact.optimum import solve
from esjax.exact.policy_evaluation import exact_cost
from esjax.firmware.header import export_c
from esjax.interface.event import Event
from esjax.interface.model import Model
from esjax.kernels import scan
from esjax.learn.actor_critic import ActorCritic
from esjax.learn.cross_entropy.search import CrossEntropy
from esjax.learn.decomposed.price_search import Decomposed
from esjax.learn.learner import Capabilities, Learner
from esjax.learn.model_based.certainty_equivalence import ModelBased
from esjax.learn.post_decision import PostDecisionLearning
from esjax.learn.q_learning.learners import (
    AggregatedQLearning,
    CombinedQLearning,
    QLearning,
    ThresholdTuning,
)
from esjax.learn.training import train
from esjax.model.actions import action_set
from esjax.model.age import Age
from esjax.model.arrivals.autoregressive import Autoregressive
from esjax.model.arrivals.laws import (
    Bernoulli,
    Categorical,
    Constant,
    Exponential,
    Hyperexponential,
    Law,
    Poisson,
)
from esjax.model.arrivals.modulated import MarkovModulated
from esjax.model.arrivals.replay import Trace
from esjax.model.building import make_env
from esjax.model.channel import Channel
from esjax.model.conversion import Linear, Log, SqrtLog, Tabulated
from esjax.model.environment import Env, Info, State
from esjax.model.gauge import Metrics
from esjax.plugins import register
from esjax.policies.base import Policy
from esjax.policies.io import load_policy, save_policy
from esjax.policies.recurrent import Recurrent
from esjax.policies.rules import Greedy, MaxWeight, MeanHarvest, Reserve, Whittle
from esjax.policies.user import batched, stack
from esjax.runs.interface import compare, run
from esjax.runs.report.plots import plot_policy
from esjax.runs.results import Results, load_results
from esjax.runs.startup import use_compile_cache
from esjax.simulate.evaluation import evaluate, record
from esjax.simulate.picture import plot_run
from esjax.sizing.workflow import Sizing, size
from esjax.version import __version__

# These are written with the public names alone, so they come last.
from esjax import models  # isort: skip

__all__ = [
    "ActorCritic",
    "Age",
    "AggregatedQLearning",
    "Autoregressive",
    "Bernoulli",
    "Capabilities",
    "Categorical",
    "Channel",
    "CombinedQLearning",
    "Constant",
    "ConvergenceWarning",
    "CrossEntropy",
    "Decomposed",
    "Env",
    "Event",
    "Exponential",
    "Greedy",
    "Hyperexponential",
    "Info",
    "InputError",
    "Law",
    "Learner",
    "Linear",
    "Log",
    "MarkovModulated",
    "MaxWeight",
    "MeanHarvest",
    "Metrics",
    "Model",
    "ModelBased",
    "Poisson",
    "Policy",
    "PostDecisionLearning",
    "QLearning",
    "Recurrent",
    "Reserve",
    "Results",
    "Sizing",
    "Solution",
    "SqrtLog",
    "State",
    "Stream",
    "Tabulated",
    "ThresholdTuning",
    "Trace",
    "Whittle",
    "__version__",
    "action_set",
    "batched",
    "check_model",
    "compare",
    "evaluate",
    "exact_cost",
    "export_c",
    "hindsight",
    "load_policy",
    "load_results",
    "lower_bound",
    "make_env",
    "models",
    "plot_policy",
    "plot_run",
    "record",
    "register",
    "run",
    "save_policy",
    "scan",
    "size",
    "solve",
    "stack",
    "tasks",
    "traces",
    "train",
    "use_compile_cache",
]
