from esjax.model.actions import ActionSet, action_set
from esjax.model.autoregressive import Autoregressive
from esjax.model.checks import InputError
from esjax.model.conversion import Linear, Log, SqrtLog, Tabulated
from esjax.model.environment import Env, Info, State, make_env
from esjax.model.laws import Bernoulli, Categorical, Constant, Exponential, Hyperexponential, Law, Poisson
from esjax.model.modulated import MarkovModulated
from esjax.model.stacking import stack
from esjax.policies.greedy import Greedy
from esjax.simulate.evaluation import evaluate, record
from esjax.exact.optimum import solve, Solution
from esjax.exact.policy_cost import exact_cost
from esjax.exact.bound import lower_bound
from esjax.learn.q_learning import QLearning, CombinedQLearning, AggregatedQLearning
from esjax.learn.training import train
from esjax.learn.cross_entropy import CrossEntropy
from esjax.learn.decomposed import Decomposed
from esjax.policies.baselines import MaxWeight, MeanHarvest
from esjax.learn.model_based import ModelBased
from esjax.learn.actor_critic import ActorCritic
from esjax.learn.threshold_tuning import ThresholdTuning
