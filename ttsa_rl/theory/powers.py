"""High powers of a large linear map, applied to one vector, by Arnoldi's method."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ttsa_rl._inputs import Array

_DEPTH, _SPARE, _TOLERANCE = 64, 5, 1e-10


def powers(
    apply: Callable[[Array], Array], vector: Array, counts: Sequence[int]
) -> Iterator[Array]:
    """The vector after each of these rising numbers of applications."""
    origin, space = 0, _Krylov(apply, vector, min(_DEPTH, counts[-1]))
    for count in counts:
        while (found := space.power(leap := count - origin)) is None:
            while (found := space.power(leap := max(_DEPTH, leap * 3 // 4))) is None:
                pass
            origin += leap
            space = _Krylov(apply, found, min(_DEPTH, counts[-1] - origin))
        yield found


class _Krylov:
    """The map within the span of the vector's first images, where it is a small matrix."""

    def __init__(self, apply: Callable[[Array], Array], vector: Array, depth: int) -> None:
        self._shape, self._norm = vector.shape, np.linalg.norm(vector)
        basis, small = np.zeros((depth + 1, vector.size)), np.zeros((depth + 1, depth + 1))
        basis[0], self._exact_to = vector.ravel() / self._norm, float(depth)
        for j in range(depth):
            image = apply(basis[j].reshape(self._shape)).ravel()
            # Twice, since once leaves rounding that builds up.
            for _ in range(2):
                small[: j + 1, j] += (parts := basis[: j + 1] @ image)
                image = image - parts @ basis[: j + 1]
            if not (rest := np.linalg.norm(image)) > 1e-14 * np.abs(small[:, j]).max():
                self._exact_to = np.inf
                break
            small[j + 1, j], basis[j + 1] = rest, image / rest
        self._basis, self._small = basis, small

    def power(self, count: int) -> Array | None:
        """None if a slightly smaller span would give another answer."""
        size = len(self._small) - (count > self._exact_to)
        found = np.linalg.matrix_power(self._small[:size, :size], count)[:, 0]
        if count > self._exact_to:
            other = np.linalg.matrix_power(self._small[: size - _SPARE, : size - _SPARE], count)
            gap = np.linalg.norm(found - np.pad(other[:, 0], (0, _SPARE)))
            if not gap <= _TOLERANCE * np.linalg.norm(found) < np.inf:
                return None
        return (self._norm * found @ self._basis[:size]).reshape(self._shape)
