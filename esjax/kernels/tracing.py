"""What the rest of esjax must know of JAX's tracing, for which JAX has no stable interface."""

from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

__all__ = ["Tracer", "is_outermost"]


def is_outermost() -> bool:
    """Whether no JAX transformation is being traced."""
    now = get_opaque_trace_state()
    with eval_context():
        return now == get_opaque_trace_state()
