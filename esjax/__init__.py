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
