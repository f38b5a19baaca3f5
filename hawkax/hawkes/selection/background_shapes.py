"""Proposals about the background's shapes: with and without each cycle, and a drift."""

from hawkax.hawkes.selection.candidates import Candidate
from hawkax.hawkes.selection.loop import Proposal, Selection


def fit_earlier_shape(selection: Selection) -> Proposal | None:
    """Fit a shape before the last, with the rest held; and set one in doubt against its absence."""
    leader = selection.leader
    earlier = [shape.name for shape in leader.setup.shapes[:-1]]
    for k, shape in enumerate(leader.shapes):
        if shape.name in earlier and not shape.is_fitted:
            rest = leader.changed(shapes=leader.shapes[:k] + leader.shapes[k + 1 :], learned=None)
            models = [rest] * shape.is_doubted + [leader.changed(learned=k)]
            return Proposal(models, then=_with_last_shape_learned)
    return None


def drop_last_shape(selection: Selection) -> Proposal | None:
    """Set the last shape against its absence, if it is in doubt. A drift always comes last."""
    leader, hinted = selection.leader, selection.leader.setup.shapes
    if not (hinted and hinted[-1].is_doubted):
        return None
    others = tuple(shape for shape in leader.shapes if shape.name != hinted[-1].name)
    shapes = others if len(others) < len(leader.shapes) else (*others, hinted[-1])
    kept = tuple(feature for feature in leader.features if not feature.replaces_drift)
    rival = leader.changed(shapes=shapes, features=kept, offset=float)
    if others and shapes is others:
        rival = rival.scored_as_held()
    return Proposal([leader, rival], averages=True)


def _with_last_shape_learned(winner: Candidate) -> Candidate:
    return winner.changed(shapes=winner.fitted_shapes(), learned=-1)
