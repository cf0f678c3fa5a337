"""Preparing the voxels of a label image, so that it is clear which of them are joined.

Voxels are joined through their faces. Where two of one label meet in just an edge or a corner, either that
label or the one between them must give way. The thinner of the two is kept whole, since a thin line is drawn
on purpose: it is a neck, or a gap between two cells.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from bsfem.arrays import Array
from bsfem.mesh.images.options import VOXELS


def boxes(labels: Array, margin: Array | int) -> Iterator[tuple[int, tuple[slice, ...]]]:
    """Yield each label from 0, with its bounding box widened by a margin of voxels."""
    yield 0, tuple(slice(0, count) for count in labels.shape)
    margins = np.broadcast_to(margin, labels.ndim)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if box:
            yield label, widened(box, margins, labels.shape)


def widened(box: tuple[slice, ...], margins: Array, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Return a box with margins, within an array's shape."""
    return tuple(
        slice(max(int(side.start - margin), 0), min(int(side.stop + margin), count))
        for side, margin, count in zip(box, margins, shape, strict=True)
    )


def remove_specks(labels: Array) -> Array:
    """Give each speck the commonest label round it, in place. Return the index of one voxel of each."""
    d = labels.ndim
    neighbourhood = np.ones((3,) * d)
    found = []
    for label, box in boxes(labels, 1):
        view = labels[box]
        components = ndimage.label(view == label, neighbourhood)[0]
        sizes = np.bincount(components.ravel())[1:]
        is_speck = sizes < min(VOXELS.speck_width**d, VOXELS.speck_share * sizes.sum())
        if not 0 < sizes[is_speck].sum() <= VOXELS.most_noise * sizes.sum():
            continue
        component_boxes = ndimage.find_objects(components)
        for component in np.flatnonzero(is_speck):
            near = widened(component_boxes[component], np.ones(d), view.shape)
            speck = components[near] == component + 1
            rim = ndimage.binary_dilation(speck) & ~speck
            view[near][speck] = np.bincount(view[near][rim]).argmax()
            corner = [outer.start + inner.start for outer, inner in zip(box, near, strict=True)]
            found.append(corner + np.argwhere(speck)[0])
    return np.reshape(found, (-1, d))


def threads(labels: Array) -> Array:
    """Return the index of one voxel of each long line of the cell that is just one voxel wide."""
    narrow_axes = np.zeros(labels.shape, dtype=np.uint8)
    for axis in range(labels.ndim):
        values = np.moveaxis(labels, axis, 0)
        np.moveaxis(narrow_axes, axis, 0)[1:-1] += (values[1:-1] != values[2:]) & (
            values[1:-1] != values[:-2]
        )
    is_thread = (narrow_axes >= 2) & (labels > 0)
    if not is_thread.any():
        return np.empty((0, labels.ndim), dtype=int)
    lines = ndimage.label(is_thread, np.ones((3,) * labels.ndim))[0][is_thread]
    _, first, lengths = np.unique(lines, return_index=True, return_counts=True)
    return np.argwhere(is_thread)[first[lengths >= VOXELS.long_thread]]


def settle_diagonal_contacts(labels: Array) -> Array:
    """Thicken or break each contact that is only diagonal, in place.

    Return the indices of those that could not be settled by thickness. There the lowest label wins.
    """
    d = labels.ndim
    steps = [
        np.array(step)
        for step in itertools.product((0, 1, -1), repeat=d)
        if np.count_nonzero(step) > 1 and step > (0,) * d
    ]
    steps.sort(key=np.count_nonzero)
    # Voxels that were changed least are taken first, so that two contacts do not undo each other for ever.
    changes = np.zeros(labels.shape, dtype=np.uint8)
    for _ in range(VOXELS.most_contact_rounds):
        if not sum(_settle(labels, changes, step) for step in steps):
            return np.empty((0, d), dtype=int)
    # Every change now lowers a label, so this ends.
    forced = [np.empty((0, d), dtype=int)]
    while contacts := [(own, step) for step in steps if len(own := _bare_contacts(labels, step))]:
        for starts, step in contacts:
            box = starts[:, None] + np.vstack([0 * step, step, _between(step)])
            highest = box[np.arange(len(box)), _at(labels, box).argmax(axis=1)]
            labels[*highest.T] = _at(labels, box).min(axis=1)
            forced.append(starts)
    return np.vstack(forced)


def _between(step: Array) -> Array:
    """Return the offsets of the other voxels in the box that a diagonal step spans."""
    choices = [(0, part) if part else (0,) for part in step]
    return np.array(list(itertools.product(*choices))[1:-1])


def _bare_contacts(labels: Array, step: Array) -> Array:
    """Return the voxels from which a diagonal step is a contact that the voxels between do not share.

    Either its ends have one label that none between has, or all between have one that neither end has.
    """
    low = np.maximum(-step, 0)
    high = labels.shape - np.maximum(step, 0)

    def shifted(offset: Array) -> Array:
        return labels[*map(slice, low + offset, high + offset)]

    start = shifted(0 * step)
    end = shifted(step)
    first, *others = map(shifted, _between(step))
    is_bare = (first != start) & (first != end)
    is_uniform = np.ones_like(is_bare)
    for other in others:
        is_bare &= other != start
        is_uniform &= other == first
    is_bare &= is_uniform | (start == end)
    return low + np.argwhere(is_bare) if is_bare.any() else np.empty((0, len(step)), dtype=int)


def _support(labels: Array, indices: Array) -> Array:
    """Measure thickness: return the weighted count of some voxels' neighbours that have their label."""
    around, is_face = _around(labels, indices)
    return (around == _at(labels, indices)[..., None]) @ np.where(is_face, VOXELS.face_weight, 1)


def _around(labels: Array, indices: Array) -> tuple[Array, Array]:
    """Return the labels of some voxels' neighbours, along a last axis; and which of those share a face."""
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=labels.ndim)))
    near = np.clip(indices[..., None, :] + offsets, 0, np.subtract(labels.shape, 1))
    return _at(labels, near), np.count_nonzero(offsets, axis=1) == 1


def _at(values: Array, indices: Array) -> Array:
    return values[*np.moveaxis(indices, -1, 0)]


def _settle(labels: Array, changes: Array, step: Array) -> int:
    """Settle the bare contacts along one diagonal, and return their number."""
    starts = _bare_contacts(labels, step)
    ends = np.stack([starts, starts + step], axis=1)
    between = starts[:, None] + _between(step)
    own, other = _at(labels, ends).T
    rivals = _at(labels, between)
    own_support = _support(labels, ends)
    rival_support = _support(labels, between)
    margins = rival_support.min(axis=1) - own_support.min(axis=1)
    # At equal thickness the lower label is kept whole. That is the background, so two cells stay two.
    is_thinner = (margins > 0) | ((margins == 0) & (own < rivals[:, 0]))
    has_one_rival = (rivals == rivals[:, :1]).all(axis=1)
    # Joining relabels one voxel between. A corner contact so becomes an edge contact, for the next round.
    taken, can_join = _most_dispensable(labels, changes, between, rival_support, own)
    given, can_break = _most_dispensable(labels, changes, ends, own_support, rivals[:, 0])
    is_joined = (own == other) & (~has_one_rival | ~can_break | (is_thinner & can_join))
    targets = np.where(is_joined[:, None], taken, given)
    labels[*targets.T] = np.where(is_joined, own, rivals[:, 0])
    changes[*targets.T] += 1
    return len(starts)


def _most_dispensable(
    labels: Array, changes: Array, voxels: Array, support: Array, new: Array
) -> tuple[Array, Array]:
    """Choose from each row of voxels the best to relabel, and tell whether that keeps two cells apart."""
    around = _around(labels, voxels)[0]
    is_beside_another = ((around != 0) & (around != new[:, None, None])).any(axis=2)
    is_gap = (_at(labels, voxels) == 0) & is_beside_another
    best = np.lexsort((-support, _at(changes, voxels), is_gap))[:, 0]
    rows = np.arange(len(voxels))
    return voxels[rows, best], ~is_gap[rows, best]
