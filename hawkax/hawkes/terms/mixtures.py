"""The average of several models' posteriors. In a draw of one, the others' terms are off."""

from dataclasses import replace

import numpy as np

from hawkax.hawkes.terms.fitted import FittedPosterior, FittedProcess


def mixture(
    parts: list[FittedPosterior],
    chances: list[float],
    shares: list[float],
    rng: np.random.Generator,
) -> FittedPosterior:
    """Average posteriors that have piecewise-linear kernels. The first describes the whole.

    The estimate takes each by its chance, and the draws by its share.
    """
    if len(parts) == 1:
        return parts[0]
    first, count = parts[0], len(parts[0].draws.rates)
    # A kernel may end abruptly, so each has a node just past its last.
    ends = sorted(part.centre.support for part in parts)
    nodes = np.unique(
        np.concatenate([p.centre.nodes(0) for p in parts] + [np.multiply(ends[:-1], 1 + 1e-9)])
    )
    nodes = nodes[nodes <= ends[-1]]
    layout = [term for part in parts for term, _ in part.centre.backgrounds]
    layout += [replace(term, nodes=nodes) for term, _ in first.centre.kernels]
    levels = np.concatenate([part.centre.levels for part in parts])
    starts = np.cumsum([0, *(len(part.centre.levels) for part in parts)])

    def widened(process: FittedProcess, start: int) -> np.ndarray:
        backgrounds = np.zeros((*process.rates.shape[:-1], len(levels)))
        backgrounds[..., start : start + len(process.levels)] = process.rates[
            ..., : len(process.levels)
        ]
        kernels = [term._curve(rates)(nodes) for term, rates in process.kernels]
        return np.concatenate([backgrounds, *kernels], axis=-1)

    owners = rng.permutation(
        np.searchsorted(np.cumsum(shares[:-1]), (np.arange(count) + 0.5) / count)
    )

    def mixed(values: list[np.ndarray]) -> np.ndarray:
        """From each part's estimate and draws."""
        found = np.concatenate(
            [sum(p * v[:1] for p, v in zip(chances, values, strict=True)), values[0][1:]]
        )
        for k, own in enumerate(values):
            found[1:][owners == k] = own[1:][owners == k]
        return found

    pairs = zip(parts, starts, strict=False)
    rates = mixed(
        [np.concatenate([widened(p.centre, k)[None], widened(p.draws, k)]) for p, k in pairs]
    )
    shape = {
        k: mixed([np.append(p.centre.shape[k], p.draws.shape[k]) for p in parts])
        for k in first.centre.shape
    }
    both = replace(first.centre, layout=layout, rates=rates, shape=shape, levels=levels)
    return replace(
        first,
        centre=both.take(0),
        draws=both.take(slice(1, None)),
        parameters={k: mixed([p.parameters[k] for p in parts]) for k in first.parameters},
        chances=np.tensordot(shares, np.array([part.chances for part in parts]), 1),
    )
