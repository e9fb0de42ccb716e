"""Lay out every subject's integration steps for the integrator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from groupbayes.numerics.simd import to_blocks
from groupbayes.subjects.dcm.integrate import Plan
from groupbayes.subjects.dcm.network import Convention, Network
from groupbayes.subjects.dcm.recording import Recording

_BRIEF = 4.0  # seconds
_TICKS_A_SECOND = 1e7  # instants that differ by rounding error fall on one tick


class Accuracy(NamedTuple):
    max_step: float  # seconds
    pace: float  # scales how finely fast dynamics are cut
    decay_limit: float  # the largest neuronal decay rate x step
    precision: type = np.float64


STANDARD = Accuracy(0.5, 1.0, 0.75)  # defines the likelihood
SINGLE = STANDARD._replace(precision=np.float32)  # the same steps, in about half the time
ROUGH = Accuracy(1.25, 0.6, 1.6, np.float32)  # steers proposals
LINEARISED = ROUGH._replace(precision=np.float64)  # for finite differences
FINE = Accuracy(0.125, 4.0, 1.0)  # checks the standard


class Schedule(NamedTuple):
    steps: np.ndarray  # (step,)
    inputs: np.ndarray  # (step, input)
    readings: np.ndarray  # (scan, region)


def _has_brief_events(inputs: np.ndarray, dt: float) -> bool:
    """The response to these is all transient, which takes shorter steps for the same accuracy."""
    edges = np.diff(inputs, axis=0, prepend=0) != 0
    durations = np.concatenate([np.diff(np.flatnonzero(column)) for column in edges.T]) * dt
    return bool(np.sum(durations < _BRIEF) > len(durations) / 4)


def make_schedule(recording: Recording, max_step: float) -> Schedule:
    """Steps that end at every reading and every change of input, so that no event is lost."""
    inputs, dt = recording.inputs, recording.dt
    changes = np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1
    if _has_brief_events(inputs, dt):
        max_step *= 0.7
    readings = np.rint(recording.times * _TICKS_A_SECOND)
    changes = np.rint(changes * dt * _TICKS_A_SECOND)
    stops = np.unique(np.concatenate([[0], readings.ravel(), changes[changes < readings.max()]]))
    spans = np.diff(stops) / _TICKS_A_SECOND
    counts = np.maximum(np.ceil(spans / max_step - 1e-6), 1).astype(np.int64)
    middles = stops[:-1] / _TICKS_A_SECOND + spans / 2
    bins = np.minimum(middles // dt, len(inputs) - 1).astype(np.int64)
    steps_before = np.concatenate([[0], np.cumsum(counts)])
    return Schedule(
        np.repeat(spans / counts, counts),
        inputs[np.repeat(bins, counts)],
        steps_before[np.searchsorted(stops, readings)],
    )


def stack_padded(arrays: Sequence[np.ndarray], fill: float = 0) -> np.ndarray:
    """Stack arrays of unequal shape, filling the ends."""
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.full((len(arrays), *shape), fill, dtype=arrays[0].dtype)
    for target, array in zip(stacked, arrays, strict=True):
        target[tuple(slice(extent) for extent in array.shape)] = array
    return stacked


class Layout(NamedTuple):
    """The parts of a plan that differ between subjects, with the subject first."""

    steps: np.ndarray
    inputs: np.ndarray
    readings: np.ndarray
    constants: np.ndarray


def make_layout(recordings: Sequence[Recording], accuracy: Accuracy) -> Layout:
    schedules = [make_schedule(recording, accuracy.max_step) for recording in recordings]
    steps, inputs, readings = map(stack_padded, zip(*schedules, strict=True))
    constants, kind = np.array([(each.gain, each.te) for each in recordings]), accuracy.precision
    return Layout(steps.astype(kind), inputs.astype(kind), readings, constants.astype(kind))


def plan_of(network: Network, convention: Convention, layout: Layout, accuracy: Accuracy) -> Plan:
    steps, inputs, readings, constants = (to_blocks(each, accuracy.precision) for each in layout)
    # Keep an input row only where some lane changes: the integrator rebuilds J only there.
    changed = np.ones(steps.shape[:2], dtype=bool)
    changed[:, 1:] = np.diff(inputs, axis=1).any(axis=(2, 3))
    return Plan(
        terms=network.terms(convention),
        settings=np.array([convention.log_diagonal, convention.self_offset, *accuracy[1:3]]),
        steps=steps,
        input_rows=np.cumsum(changed, axis=1) - 1,
        inputs=stack_padded([block[keep] for block, keep in zip(inputs, changed, strict=True)]),
        readings=readings,
        constants=constants,
        regions=tuple(range(len(network.regions))),
    )


def make_plan(
    network: Network,
    convention: Convention,
    recordings: Sequence[Recording],
    accuracy: Accuracy = STANDARD,
) -> Plan:
    return plan_of(network, convention, make_layout(recordings, accuracy), accuracy)
