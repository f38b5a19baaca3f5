"""A small result of every kind, and the questions that are put to each.

`python -m tests.released.kinds` saves the kinds that have no file yet, with their answers. It
never replaces a file: those stand for what users have on disk.
"""

import dataclasses
import json
import string
import warnings
from pathlib import Path

import jax
import numpy as np

import hawkax as hx
from experiments import causes, earthquakes, links, odd_records, places, sequences, slow_triggering
from experiments import counts as counts_
from hawkax import embeddings, gp, iv, kernels, robust
from hawkax.core.precision import in_float64
from hawkax.io.saved import FORMAT_VERSION

FOLDER = Path(__file__).parent
AT = [-0.5, 0.2, 1.0]
STEPS = np.arange(1.0, 41)
IMAGES = np.sin(np.arange(48.0)).reshape(3, 4, 4)


def history(fit):
    """A fixed record with the columns that the fit has."""
    columns = {"types": np.where(STEPS % 3, "a", "b")} if fit.types else {}
    if fit._frame.marked:
        columns["marks"] = np.sin(STEPS)
    if fit._frame.plane is not None:
        columns["locations"] = 0.5 + 0.4 * np.column_stack([np.sin(STEPS), np.cos(2 * STEPS)])
    return hx.Events(STEPS / 4 + np.sin(STEPS) / 10, start=0, end=11, **columns)


@in_float64
def gram(kernel):
    """In float64: a bare kernel follows JAX's flag, and float32's last bits vary by release."""
    return np.asarray(kernel(AT))


def answers(result):
    """Numbers that depend on every part of a result, and on no random stream."""
    match result:
        case hx.hawkes.Fit():
            band, events = result.kernel([0.05, 0.3]), history(result)
            found = [band.mean, *band.interval(), *result.branching_ratio.interval()]
            found += [result.background_at([1.0, 3.0]).mean, result.log_likelihood(events)]
            found += [value.mean for value in result.parameters.values()]
            if result._frame.ratio is not None:
                found += [result.branching_ratio_at([5.0, 60.0]).mean]
            if result._frame.reporting is not None:
                found += [result.log_likelihood(hx.Events(STEPS, counts=STEPS % 9 + 3))]
            found += [] if result._found.unchecked is None else [result._found.unchecked]
        case gp.MulticlassFit():
            found = [result.probability(AT), *result.interval(AT)]
        case gp.Fit() if result._scaling.labels:
            found = [*result.count_distribution({"x": AT, "kind": list("aba")}).stats()]
        case gp.Fit():
            found = [*result.latent(AT), *result.interval(AT), result.log_evidence]
            found += [] if result._noise is None else [result.noise_scale(AT)]
        case iv.Fit() if result.hyperparameters.get("model") == "CNN":
            found = [result.predict(IMAGES)]
        case iv.Fit():
            found = [result.predict(AT), *(result.interval(AT) if result.has_intervals else ())]
            found += [result.predict(AT, {own.name: own.labels[:1]}) for own in result._levels]
        case robust.Fit():
            found = [result.mode(AT), *result.interval(AT), result.outlier_scores[:3]]
        case embeddings.TestResult():
            found = [result.p_value, result.null[:3], gram(result.kernels[0])]
        case embeddings.LearnedKernel():
            found = [gram(result.kernel), result.modes]
        case embeddings.KernelPosterior():
            found = [*result.lengthscale.interval(), result.noise.mean]
        case embeddings.Witness():
            found = list(result(AT))
        case embeddings.Graph():
            found = [result.adjacency]
        case embeddings.KernelBayes():
            found = [result.mean(AT)]
            found += [] if result._rest_kernel is None else [result.expectation(np.cos, AT)]
        case embeddings.KernelFilter():
            found = [result.filter(AT)]
    return np.concatenate([np.ravel(part) for part in found], dtype=float).tolist()


def _hawkes(columns=(), **options):
    times = hx.hawkes.simulate(background=1, kernel=lambda t: 2.5 * np.exp(-5 * t), end=150).times
    u = np.random.default_rng(0).random((len(times), 4))
    given = {"types": np.where(u[:, 0] < 0.5, "a", "b"), "marks": u[:, 1], "locations": u[:, 2:]}
    given["region"] = [(0, 0), (1.5, -0.2), (1, 1), (0, 1.1)]
    events = hx.Events(times, unit="hour", **{name: given[name] for name in columns})
    return _small_fit(events, **options)


def _counts():
    times = hx.hawkes.simulate(background=1, kernel=lambda t: np.exp(-2 * t), end=300).times
    return _small_fit(hx.Events(np.arange(300.0), counts=np.histogram(times, range(301))[0]))


def _many_types():
    events = links.network(0.4 * np.eye(18, k=-1) * (np.arange(18) % 2)[:, None], 0.5, 0.2, 900, 0)
    letters = np.array(list(string.ascii_lowercase))[np.array(events.types, int)]
    return _small_fit(hx.Events(events.times, types=letters))


def _unrecorded():
    whole = earthquakes.simulate(4000, 0, strength=1.9)
    times, marks, least = whole.times, whole.marks, np.zeros(len(whole))
    for k in np.flatnonzero(marks > 1.5):
        floor = marks[k] - 3 - 0.75 * np.log10(times[k + 1 :] - times[k])
        least[k + 1 :] = np.maximum(least[k + 1 :], floor)
    return _small_fit(hx.Events(times[marks > least], marks=marks[marks > least]))


def _mainshock():
    rng = np.random.default_rng(0)
    times = np.append(rng.uniform(0, 100, 100), 40 + 0.05 * np.expm1(rng.uniform(0, 7, 400)))
    return _small_fit(hx.Events(np.sort(times), start=0, end=100))


def _small_fit(events, **options):
    """A fit with only its first draws, to keep the file small."""
    fit = hx.hawkes.fit(events, **options)
    found, draws = fit._found, fit._found.draws.take(slice(8))
    named = {name: values[:9] for name, values in found.parameters.items()}
    thinned = dataclasses.replace(found, draws=draws, parameters=named)
    return dataclasses.replace(fit, _found=thinned)


def _sessions():
    trials, starts = sequences.responding(0.3, 0, 20), 3.0 * np.arange(20) ** 1.3
    times = np.split(trials.times + starts[trials.sequence], trials.offsets[1:-1])
    return _small_fit(hx.Events(times, start=starts, watched=2))


def _frailties():
    events = causes.reviewers(30, 0)
    labels = np.where(np.array(events.types, int) % 2, "a", "b")
    return _small_fit(
        hx.Events(list(events.times.reshape(30, -1)), types=list(labels.reshape(30, -1)))
    )


def makers():
    """For each file's name, the call that makes its result."""
    mailed = sequences.mailed("signal", 0.3, 0, 200)
    z, hidden, age, noise = np.random.default_rng(0).normal(size=(4, 30))
    x, key = z + hidden / 3, jax.random.key(0)
    y, images = (
        np.sin(x) + hidden / 3 + noise / 10,
        np.sin(np.outer(x, range(16))).reshape(-1, 4, 4),
    )
    counts, wide = np.rint(np.exp(1 + y)), np.random.default_rng(0).normal(size=100)
    mixed = kernels.Laplacian() * kernels.InverseMultiquadric() + kernels.Trace()
    mlp, cnn = iv.MLP.create(1, key, widths=[4]), iv.CNN.create((4, 4), key, channels=[2])
    plain = ("variational", "gibbs", "em", "exponential", "sum_exponential", "power_law")
    calls = {f"hawkes_{method}": (_hawkes, (), {"method": method}) for method in plain}
    calls |= {
        "hawkes_typed_exponential": (_hawkes, [["types"]], {"method": "exponential"}),
        "hawkes_smooth": (_hawkes, (), {"background": "smooth"}),
        "hawkes_covariates": (
            _hawkes,
            (),
            {"period": 5, "covariates": {"x": (4 * STEPS - 4, np.sin(STEPS))}},
        ),
        "hawkes_signed": (_hawkes, [["types"]], {"inhibition": True}),
        "hawkes_features": (_hawkes, [["types", "marks", "locations"]], {"period": 5}),
        "hawkes_etas": (_hawkes, [["marks", "locations"]], {"method": "etas"}),
        "hawkes_polygon": (_hawkes, [["marks", "locations", "region"]], {}),
        "hawkes_grounded": (_small_fit, [places.record("streets", "kept", 0, 300)], {}),
        "hawkes_log_time": (_small_fit, [odd_records.record("dying", 9)], {}),
        "hawkes_counts": (_counts, (), {}),
        "hawkes_mainshock": (_mainshock, (), {}),
        "hawkes_under_way": (_small_fit, [slow_triggering.windows(0)], {}),
        "hawkes_many_types": (_many_types, (), {}),
        "hawkes_unrecorded": (_unrecorded, (), {}),
        "hawkes_effects": (_small_fit, [sequences.users(12, 0.4, 10, 0, 1200)], {}),
        "hawkes_inputs": (_small_fit, [mailed[0]], {"inputs": {"mail": mailed[1]}}),
        "hawkes_epidemic": (_small_fit, [counts_.outbreak("step", 0)], {"kernel": counts_.COVID}),
        "hawkes_hazard": (_small_fit, [causes.renewal(100, 0, 200)], {}),
        "hawkes_wandering": (_small_fit, [causes.wandering(30, 0.8, 0, 500)], {}),
        "hawkes_frailties": (_frailties, (), {}),
        "hawkes_outages": (_small_fit, [causes.record("outages", 0.4, 0)], {}),
        "hawkes_restarts": (_sessions, (), {}),
        "iv_curved_control": (iv.fit, (x, y + 3 * age**2, z), {"controls": age, "rank": 9}),
        "iv_fixed_effects": (
            iv.fit,
            (x, y + (age > 0), z),
            {
                "controls": {"side": np.where(age > 0, "a", "b")},
                "weights": 2 + np.sin(age),
                "rank": 9,
            },
        ),
        "gp_season": (
            gp.fit,
            (x, y),
            {
                "likelihood": "gaussian",
                "noise": "varying",
                "kernel": kernels.RBF() + kernels.Periodic(2.0),
                "optimize": False,
            },
        ),
        "gp_probit": (gp.fit, (x, np.where(y > 0, "yes", "no")), {}),
        "gp_logit": (gp.fit, (x, y > 0), {"likelihood": "logit", "kernel": mixed, "inducing": 5}),
        "gp_classes": (gp.fit, (x, np.digitize(y, [-0.5, 0.5])), {}),
        "gp_text": (
            gp.fit,
            ({"x": x, "kind": np.where(z > 0, "a", "b")}, counts),
            {"likelihood": "negative_binomial", "method": "ep"},
        ),
        "iv_leave_out": (iv.fit, (x, y, z), {"selection": "leave_out", "rank": 5}),
        "robust_far": (robust.fit, (np.append(900, x[1:]), y), {"loss": "huber", "rank": 10}),
        "iv_nystrom": (iv.fit, (x, y, z), {"controls": {"age": age}, "rank": 9}),
        "iv_ridge": (iv.fit, (x, y, z), {"regularization": 1e-3, "rank": 5}),
        "iv_2sls": (iv.fit, (x, y, z), {"method": "2sls"}),
        "iv_mlp": (iv.fit, (x, y, z), {"model": mlp, "max_steps": 50}),
        "iv_cnn": (iv.fit, (images, y, z), {"model": cnn, "max_steps": 50}),
        "robust_l1": (robust.fit, (x, y), {"rank": 10, "sweeps": 50}),
        "robust_l2": (robust.fit, (x, y), {"loss": "l2", "kernel": kernels.CubicSpline(1, -9)}),
        "robust_huber": (robust.fit, (x, y), {"loss": "huber", "rank": 10}),
        "robust_vapnik": (robust.fit, (x, y), {"loss": "vapnik", "rank": 10}),
        "mmd_test": (embeddings.mmd_test, (x, y), {"permutations": 20}),
        "learned_kernel": (embeddings.learn_kernel, [wide], {}),
        "kernel_posterior": (embeddings.sample_kernel, [wide], {"draws": 20}),
        "witness": (embeddings.witness, (x[:10], y[:10]), {"kernel": "median"}),
        "graph": (embeddings.pc_search, [{"x": x, "y": y, "z": z}], {"kernel": "median"}),
        "kernel_bayes": (embeddings.kernel_bayes, (x, y), {}),
        "kernel_bayes_modes": (embeddings.kernel_bayes, (x - x.mean(), (x - x.mean()) ** 2), {}),
        "kernel_filter": (embeddings.kernel_filter, (x, y), {"rank": 8}),
    }
    for name in ("poisson_square", "poisson_exp", "gaussian", "laplace", "student_t"):
        calls[f"gp_{name}"] = gp.fit, (x, counts), {"likelihood": name, "inducing": 5}
    return calls


if __name__ == "__main__":
    warnings.simplefilter("ignore", hx.HawkaxWarning)  # such short runs do not all converge
    (folder := FOLDER / f"format_{FORMAT_VERSION}").mkdir(exist_ok=True)
    for name, (function, data, options) in makers().items():
        if not any(FOLDER.glob(f"format_[2-9]/{name}.npz")):
            hx.save(result := function(*data, **options), path := folder / f"{name}.npz")
            path.with_suffix(".json").write_text(json.dumps(answers(result)) + "\n")
