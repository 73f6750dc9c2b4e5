"""The steps that the likelihood models share. Only a pairwise fit imports JAX."""

import sys

from data_prep.design.parsing import parse_formula
from data_prep.errors import AssumptionWarning, InputError, Note
from data_prep.network.network import Network
from moment_estimator.membership import Blocks, one_block, plan_blocks
from pseudolik.compute.progress import progress_bar
from pseudolik.compute.threads import host_workers
from pseudolik.models.request import Request
from pseudolik.pairwise.options import MAX_BLOCKS, Method
from pseudolik.pooled.limits import check_pooled_limits
from pseudolik.pooled.outcomes import Outcomes
from pseudolik.pooled.separation import fit_trimmed
from pseudolik.results.assembly import Fitted
from pseudolik.results.pooled_estimates import pooled_estimates


def chosen_method(method: Method | None, formula: str) -> Method:
    if not parse_formula(formula).absorbed:
        return "split" if method is None else method
    if method in ("split", "joint"):
        raise InputError(
            f"method={method!r} models the actors' effects as random, and fixed effects leave none to model. "
            "Leave out method=, which gives the pooled fit, or the effects after '|'."
        )
    return "pooled" if method is None else method


def is_shared(method: Method) -> bool:
    """Whether several processes take part in the fit. Each then keeps only its own devices' rows of the design."""
    jax = sys.modules.get("jax")
    return method != "pooled" and jax is not None and jax.distributed.is_initialized()


def pooled_steps(
    outcomes: Outcomes, network: Network, cov_type: str, small_sample: bool, progress: bool | None
) -> Fitted:
    check_pooled_limits(outcomes.design)
    with host_workers() as workers, progress_bar(progress, "Pooled fit", total=2) as bar:
        likelihood, fit, left_out, notes = fit_trimmed(outcomes, workers)
        bar.update()
        blocks = one_block(network, likelihood.outcomes.design.sample)
        estimates = pooled_estimates(likelihood, fit, blocks, cov_type, small_sample)
    return Fitted(likelihood.outcomes, blocks, estimates, left_out, notes)


def likelihood_steps(outcomes: Outcomes, request: Request) -> Fitted:
    options = request.options
    plan = plan_blocks(request.blocks, request.network, outcomes.design.sample, MAX_BLOCKS)
    if options.method != "pooled":
        from pseudolik.models.pairwise_steps import pairwise_steps

        return pairwise_steps(outcomes, request, plan)
    if request.device not in (None, "cpu"):
        from pseudolik.compute.devices import find_devices

        find_devices(request.device)  # A pooled fit runs on the host, but a device that is not there is a mistake.
    fitted = pooled_steps(outcomes, request.network, options.cov_type, options.small_sample, request.progress)
    if isinstance(plan, Blocks) and plan.per_mode == 1:
        return fitted
    unused = Note(AssumptionWarning, "A pooled fit has one variance, so blocks= was not used.")
    return fitted._replace(notes=(unused, *fitted.notes))
