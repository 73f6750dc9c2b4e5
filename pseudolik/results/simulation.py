"""Networks drawn from a fitted model."""

import numpy as np
import pandas as pd

from data_prep.errors import Note, RepairWarning, check_whole, warn
from moment_estimator.configurations import pair_classes
from moment_estimator.gaussian import GaussianErrors
from pseudolik.results.prediction import Predictor


def simulate_responses(predictor: Predictor, draws: int, seed: int) -> pd.DataFrame:
    check_whole("draws", draws, 1)
    check_whole("seed", seed, 0)
    record, directed = predictor.record, predictor.design.directed
    labels, n_blocks = record.blocks.labels, len(record.blocks.names)
    table = record.estimates.error_cov
    omega = {
        pair[:2]: predictor.cell_sigma[pair.blocks] ** 2 if pair.configuration == "variance" else np.nan_to_num(value)
        for pair, value in zip(pair_classes(n_blocks, directed), table["estimate"], strict=False)
    }
    errors = GaussianErrors.from_omega(omega, n_blocks, directed)
    faults = list(errors.faults)
    if lacking := int((table["estimate"].isna() & (table["configuration"] != "variance")).sum()):
        faults.append(f"{lacking} covariances have no estimate and were taken as 0")
    if faults:
        message = (
            f"The fitted covariances are not those of any large network: {'; '.join(faults[:4])}"
            f"{f'; and {len(faults) - 4} more' * (len(faults) > 4)}. The draws use nearby covariances that are."
        )
        warn([Note(RepairWarning, message)], stacklevel=4)
    rng = np.random.default_rng(seed)
    latent = [predictor.latent + errors.draw(labels, rng.standard_normal)[predictor.ends] for _ in range(draws)]
    responses = np.maximum(np.column_stack(latent), -np.inf if predictor.left is None else predictor.left)
    return pd.DataFrame(responses, predictor.index).rename_axis(columns="draw")
