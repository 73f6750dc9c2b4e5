"""`tobit`: the steps of a censored fit, in order."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from data_prep.design.design import build_design
from data_prep.errors import AssumptionWarning, Note, warn
from data_prep.network.network import Network
from moment_estimator.blocks import BlockCount, Blocks, BlocksOption, ks_blocks, plan_blocks, resolve_blocks
from moment_estimator.configurations import PairClass, pair_classes
from moment_estimator.covariance import Covariance
from moment_estimator.sandwich import Influence, leave_one_out, network_covariance, small_sample_covariance
from moment_estimator.spectral import BlockEstimate
from pseudolik.compute.devices import placed
from pseudolik.compute.progress import progress_bar
from pseudolik.compute.tiles import Tiles, tile_size
from pseudolik.pairwise.engines.direct import DirectEngine
from pseudolik.pairwise.engines.expansion import ExpansionEngine, compile_slow_kernels
from pseudolik.pairwise.engines.pair_lists import all_pairs, disjoint_pairs
from pseudolik.pairwise.limits import check_limits
from pseudolik.pairwise.maxima import PairwiseFit, fit_pairwise
from pseudolik.pairwise.options import (
    MAX_TOBIT_BLOCKS,
    BlockMethod,
    EngineName,
    Method,
    Pairs,
    TobitCovariance,
    TobitOptions,
)
from pseudolik.pairwise.sublikelihoods import census_of_all, census_of_sample, moment_start, residual_sums
from pseudolik.pooled.censored import CENSORED, UNCENSORED, CensoredData, censor
from pseudolik.pooled.newton import PooledFit, actor_information, fit_pooled, pooled_influence
from pseudolik.pooled.scale_blocks import scale_blocks
from pseudolik.report.record import Estimates, make_record
from pseudolik.results.diagnostics import few_actors_notes
from pseudolik.results.reporting import Units, error_table, sublikelihood_notes, sublikelihood_table
from pseudolik.results.results import Results


def tobit(
    formula: str,
    network: Network,
    *,
    blocks: BlocksOption = 1,
    method: Method = "split",
    pairs: Pairs = "all",
    cov_type: TobitCovariance = "network",
    engine: EngineName = "expansion",
    block_method: BlockMethod = "scale",
    small_sample: bool = True,
    left: float = 0.0,
    correlation_bound: float = 0.9,
    min_variance: float = 0.01,
    neighbours: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    device: Any = None,
) -> Results:
    """Fit y_ij = max(left, x_ijᵀβ + ξ_ij), with normal, block-exchangeable errors ξ.

    The estimate maximises Σ log L(y_r, y_s) over the pairs of relations r, s that share an actor. Its covariance is
    V = Σ_i ψ_i ψ_iᵀ - Σ_{i<j} ψ_ij ψ_ijᵀ, where ψ_i and ψ_ij sum the influence of the pairs that involve actor i
    and dyad {i, j}.

    Args:
        blocks: 1; a number of blocks to estimate; "auto"; an actor column's name; or a Series or mapping by actor.
        method: "split" maximises each sub-likelihood and averages; "joint" maximises their sum; "pooled" is the
            ordinary Tobit, which has no blocks.
        pairs: "all", or "disjoint" for the paper's random sample, which uses no relation twice.
        cov_type: "network" counts the dependence between relations (for "pooled" it is dyadic clustering);
            "independent" ignores it, as the paper does.
        engine: "expansion" takes O(n²); "direct" lists the pairs, as a check on small networks.
        block_method: "scale" groups actors by their errors' variance; "ks" is the paper's Algorithm 2.
        small_sample: correct V for leverage, and use t quantiles. False gives the plain formula.
        left: the censoring limit, on the scale of the formula's response.
        correlation_bound: the largest absolute correlation, up to 0.999.
        min_variance: the smallest variance, as a share of the pooled Tobit's.
        neighbours: for block estimation. Default: 0.2 n.
        seed: for block estimation and disjoint pairs.
        progress: default: shown on a terminal only.
        device: "cpu", "gpu", "gpu:1", "all", or JAX devices. Default: JAX's first.
    """
    options = TobitOptions(
        method,
        pairs,
        cov_type,
        engine,
        block_method,
        small_sample,
        left,
        correlation_bound,
        min_variance,
        neighbours,
        seed,
    )
    with placed(device) as placement, progress_bar(progress, "Design") as bar:
        design = build_design(formula, network)
        plan = plan_blocks(blocks, network, design.sample, MAX_TOBIT_BLOCKS)
        notes = []
        if method == "pooled":
            if not isinstance(plan, Blocks) or len(plan.names) > 1:
                notes.append(Note(AssumptionWarning, "The pooled Tobit has one variance, so blocks= was not used."))
            plan = Blocks(np.zeros(design.n, int), (0,))
        expected = len(plan.names) if isinstance(plan, Blocks) else 2 if plan == "auto" else plan
        check_limits(design, options, expected, not isinstance(plan, Blocks))
        data = censor(design, float(left))
        if method != "pooled" and engine == "expansion" and pairs == "all":
            size = tile_size(design.n, design.p, len(placement.devices))
            placement.in_background(partial(compile_slow_kernels, placement, size, design.directed))

        _stage(bar, "Pooled Tobit")
        tiles = Tiles(data, plan.labels if isinstance(plan, Blocks) else np.zeros(design.n, int), placement)
        pooled = fit_pooled(tiles)
        _stage(bar, "Blocks")
        found = resolve_blocks(plan, lambda number: _estimate_blocks(data, tiles, pooled, number, options, bar))
        if found is not plan:
            tiles.release()
            tiles = Tiles(data, found.labels, placement)
        if method == "pooled":
            estimates = _pooled_estimates(data, tiles, pooled, options)
        else:
            estimates = _pairwise_estimates(data, tiles, pooled, found, options, bar)

    n_censored = int(np.count_nonzero((data.status == CENSORED) & design.sample.rows))
    record = make_record(
        "tobit",
        design,
        network,
        asdict(options),
        found,
        estimates,
        n_censored=n_censored,
        notes=(*notes, *data.notes),
        device=placement.description,
    )
    warn((*record.data_notes, *estimates.notes))
    return Results(record, design)


def _stage(bar: tqdm, name: str) -> None:
    bar.set_description_str(name, refresh=False)
    bar.update()


def _maximise(
    data: CensoredData, tiles: Tiles, pooled: PooledFit, labels: np.ndarray, options: TobitOptions, bar: tqdm
) -> tuple[ExpansionEngine | DirectEngine, PairwiseFit, list[int]]:
    """The engine, the fit, and the number of pairs in each class."""
    design, n_blocks = data.design, int(labels.max()) + 1
    sums = residual_sums(data, pooled, labels)
    engine: ExpansionEngine | DirectEngine
    if options.pairs == "disjoint":
        listing = disjoint_pairs(design.observed, labels, design.directed, options.seed)
        engine = DirectEngine(data, listing, tiles.placement, 512 if design.n <= 200 else 8192)
        census = census_of_sample(data, n_blocks, listing)
    else:
        direct = options.engine == "direct"
        listing = all_pairs(design.observed, labels)
        engine = DirectEngine(data, listing, tiles.placement, 2048) if direct else ExpansionEngine(tiles)
        census = census_of_all(data, labels, sums)
    classes = pair_classes(n_blocks, design.directed)
    fit = fit_pairwise(engine, classes, census, moment_start(sums, pooled), pooled.sigma, options, bar.update)
    relations = [round(sums[pair][-1, -1]) for pair in classes if pair.configuration == "variance"]
    return engine, fit, relations + [one.sub.pairs for one in census]


def _estimate_blocks(
    data: CensoredData, tiles: Tiles, pooled: PooledFit, number: BlockCount, options: TobitOptions, bar: tqdm
) -> BlockEstimate:
    if options.block_method == "scale":
        return scale_blocks(data, tiles, pooled, number, options.neighbours, options.seed)
    design = data.design
    _, exchangeable, _ = _maximise(data, tiles, pooled, np.zeros(design.n, int), options, bar)
    fitted = design.linear(exchangeable.estimates[: design.p] * data.unit + data.shift)
    residuals = np.where(data.status == UNCENSORED, design.response - fitted, np.nan)
    return ks_blocks(residuals, number, design.directed, options.neighbours, options.seed)


def _network_errors(
    units: Units, influence: Influence, information: np.ndarray, actors_per_term: int, options: TobitOptions
) -> tuple[Covariance, np.ndarray, list[Note]]:
    """The sandwich; and, in the user's units, how far β moves without each actor."""
    design = units.data.design
    moves = leave_one_out(influence, information, actors_per_term)
    if options.small_sample:
        covariance = small_sample_covariance(influence, moves, information, design.constant)
    else:
        covariance = network_covariance(influence)
    moves = moves[:, : design.p] @ units.matrix(()).T
    return covariance, moves, few_actors_notes(moves, information, design)


def _in_user_units(
    units: Units, classes: tuple[PairClass, ...], covariance: Covariance
) -> tuple[Covariance, list[Note]]:
    covariance, notes = covariance.settled(units.data.design.p)
    return covariance.transformed(units.matrix(classes)), notes


def _pooled_estimates(data: CensoredData, tiles: Tiles, pooled: PooledFit, options: TobitOptions) -> Estimates:
    design, units = data.design, Units(data)
    moves, notes = None, list[Note]()
    if options.cov_type == "network":
        information = actor_information(tiles, pooled.beta, np.full((1, 1), pooled.sigma))
        covariance, moves, notes = _network_errors(units, pooled_influence(tiles, pooled), information, 2, options)
    else:
        matrix = pooled.jacobian @ pooled.inverse @ pooled.jacobian.T
        covariance = Covariance(matrix, matrix)
    classes = pair_classes(1, design.directed)[:1]
    covariance, repairs = _in_user_units(units, classes, covariance)
    values = units.values(np.append(pooled.beta, pooled.sigma**2), classes)
    uncensored = np.count_nonzero((data.status == UNCENSORED) & design.sample.rows)
    table = error_table(classes, (0,), [design.sample.nobs], values, covariance)
    return Estimates(
        values, covariance, table, (*repairs, *notes), moves, llf=pooled.value - uncensored * np.log(data.unit)
    )


def _pairwise_estimates(
    data: CensoredData, tiles: Tiles, pooled: PooledFit, blocks: Blocks, options: TobitOptions, bar: tqdm
) -> Estimates:
    p, units = data.design.p, Units(data)
    _stage(bar, "Sub-likelihoods")
    engine, fit, pairs = _maximise(data, tiles, pooled, blocks.labels, options, bar)
    sublikelihoods = sublikelihood_table(fit, blocks.names, units)
    notes = sublikelihood_notes(sublikelihoods, options)

    _stage(bar, "Standard errors")
    moves = None
    if options.cov_type == "network":
        sigma = np.full((len(blocks.names),) * 2, pooled.sigma)
        for pair, value in zip(fit.classes, fit.estimates[p:], strict=True):
            if pair.configuration == "variance" and np.isfinite(value):
                sigma[pair.cells[0]] = np.sqrt(value)
        information = actor_information(tiles, fit.estimates[:p], sigma)
        covariance, moves, few = _network_errors(units, engine.influence(fit.solved), information, 3, options)
        notes += few
    elif isinstance(engine, DirectEngine) and options.pairs == "disjoint":
        matrix = engine.independent_covariance(fit.solved)
        covariance = Covariance(matrix, matrix)
    else:
        # Each pair's likelihood is a true one, so for independent pairs B equals A.
        covariance = Covariance(fit.model_covariance, fit.model_covariance)
        message = "cov_type='independent' with all pairs counts each relation about 4n times over. Do not report these"
        notes.append(Note(AssumptionWarning, message + " standard errors; the paper's recipe has pairs='disjoint'."))
    covariance, repairs = _in_user_units(units, fit.classes, covariance)
    values = units.values(fit.estimates, fit.classes)
    llf = sum(
        fit.maxima[one.objective.subs[0].pair][1].value
        - np.log(data.unit) * sum(sum(sub.uncensored) for sub in one.objective.subs)
        for one in fit.solved
    )
    return Estimates(
        values,
        covariance,
        error_table(fit.classes, blocks.names, pairs, values, covariance),
        (*notes, *repairs),
        moves,
        sublikelihoods,
        float(llf),
        converged=not {"not converged", "inaccurate"} & set(fit.status.values()),
    )
