"""The finite group that a user's maps generate.

Each map is read once, as a matrix and an offset. After that it has a gradient and runs on any
device, however it was written. An affine map of finite order also keeps volumes, as it must.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .._run.arguments import CPU
from .._run.random import Random
from ._space import Space
from ._symmetry import Symmetry

RowMap = Callable[[Tensor], Tensor]

MOST_ELEMENTS, LONGEST_CYCLE = 40_320, 720  # 8!, which takes about a second to list; half a degree
NEARBY = 0.02  # in free coordinates, so that no angle among the points that read a map wraps round
SAME = 1e-5  # of a coordinate's spread; a map's constants may have been rounded to float32
WHOLE = 1e-6  # a coefficient this close to a whole number is one
ROUNDING = 1e-9  # of a spread: what least squares leaves where there is nothing


class DeclaredGroup(Symmetry):
    """Each element is kept as a word in the maps, so a large group takes little memory."""

    matrices: Tensor
    offsets: Tensor
    starts: Tensor
    periods: Tensor  # 0 on a line
    words: Tensor  # (copies, longest): the maps of each element in order, and then -1

    def __init__(self, maps: Sequence[tuple[str, RowMap]], space: Space) -> None:
        super().__init__()
        random, self._labels = Random(0, "symmetries", CPU), [label for label, _ in maps]
        ends = [space.periods.get(k, (0.0, 0.0)) for k in range(len(space.names))]
        starts, stops = torch.tensor(ends, dtype=torch.float64).T
        self._keep(starts=starts, periods=stops - starts)
        spread = space(random.normal(64, space.dim))[0]
        nearby = space(NEARBY * random.normal(2 * len(ends) + 8, space.dim))[0]
        matrices, offsets = zip(*(self._read(f, nearby) for _, f in maps), strict=True)
        self._keep(matrices=torch.stack(matrices), offsets=torch.stack(offsets))
        units = spread.std(0).where(spread.std(0) > 0, 1)
        for index, (_, f) in enumerate(maps):
            self._check(index, f(spread), spread, units, space)
        words = self._listed(spread[0], units, random)
        place = {word: index for index, word in enumerate(words)}
        self._steps = [(place[word[:-1]], word[-1]) for word in words[1:]]
        self.copies, longest = len(words), max(1, len(words[-1]))
        self._keep(words=torch.tensor([[*x, *[-1] * (longest - len(x))] for x in words]))

    def scrambled(self, points: Tensor, random: Random) -> Tensor:
        for letters in self.words[random.integers(self.copies, len(points))].T:
            for index in range(len(self._labels)):
                points = self._mapped(index, points).where(letters[:, None] == index, points)
        return points

    def orbit(self, points: Tensor) -> Tensor:
        images = [points]
        for parent, index in self._steps:
            images.append(self._mapped(index, images[parent]))
        return torch.stack(images)

    def trials(self, points: Tensor, random: Random) -> Iterator[tuple[str, Tensor]]:
        for index, label in enumerate(self._labels):
            yield f"{label} is not a symmetry of the energy", self._mapped(index, points)

    def _mapped(self, index: int, points: Tensor) -> Tensor:
        images = points @ self.matrices[index] + self.offsets[index]
        return images - self.periods * self._turns(images - self.starts).floor()

    def _turns(self, steps: Tensor) -> Tensor:
        return (steps / self.periods.where(self.periods > 0, torch.inf)).detach()

    def _shortest(self, steps: Tensor) -> Tensor:
        return steps - self.periods * self._turns(steps).round()

    def _read(self, f: RowMap, points: Tensor) -> tuple[Tensor, Tensor]:
        """By least squares. A column that only copies another is made to do so exactly."""
        images = f(points).nan_to_num(0, 0, 0)
        x, y = points[1:] - points[0], self._shortest(images[1:] - images[0])
        x_norms, y_norms = (z.norm(dim=0).where(z.norm(dim=0) > 0, 1) for z in (x, y))
        x, y = x / x_norms, y / y_norms
        cosines = x.T @ y
        nearest = (cosines.abs() + ROUNDING * cosines).argmax(0, keepdim=True)
        matrix = torch.zeros_like(cosines).scatter(0, nearest, cosines.gather(0, nearest))
        if (mixed := (x @ matrix - y).norm(dim=0) > SAME).any():
            matrix[:, mixed] = torch.linalg.lstsq(x, y[:, mixed], ROUNDING, driver="gelsd").solution
        scales = y_norms / x_norms[:, None]
        whole = (matrix * scales).round()
        matrix = whole.where((matrix - whole / scales).abs() < WHOLE, matrix * scales)
        offset = images[0] - points[0] @ matrix
        return matrix, offset.where(offset.abs() > ROUNDING * y_norms, 0)

    def _check(self, index: int, images: Tensor, x: Tensor, units: Tensor, space: Space) -> None:
        label = self._labels[index]
        if not space.contains(images).all():
            raise ValueError(f"{label} maps some points out of the potential's bounds")
        if (self._shortest(self._mapped(index, x) - images).abs() > SAME * units).any():
            raise ValueError(
                f"{label} is not an affine map. A symmetry may permute, reflect, rotate and shift "
                "the coordinates. Choose coordinates in which it does, such as a log for 1 / x."
            )
        again = x
        for _ in range(LONGEST_CYCLE):
            again = self._mapped(index, again)
            if (self._shortest(again - x).abs() < SAME * LONGEST_CYCLE**0.5 * units).all():
                return
        raise ValueError(
            f"{label} must generate a finite group, but repeating it {LONGEST_CYCLE} times never "
            "brings a point back"
        )

    def _listed(self, start: Tensor, units: Tensor, random: Random) -> list[tuple[int, ...]]:
        """Breadth first. Elements are told apart by where they take one point."""
        from scipy.spatial import KDTree  # here, since it is slow to import

        directions = random.normal(2 * len(start), 4) / len(start) ** 0.5

        def marks(points: Tensor) -> Tensor:
            phases = 2 * torch.pi * self._turns(points)
            first = phases.sin().where(self.periods > 0, (points - start) / units)
            return torch.cat([first, phases.cos()], 1) @ directions

        words: list[tuple[int, ...]] = [()]
        front, points, known = words.copy(), start[None], marks(start[None])
        while front:
            found, images = [], []
            for index in range(len(self._labels)):
                image = self._mapped(index, points)
                new = torch.from_numpy(KDTree(known).query(marks(image))[0] > 10 * SAME)
                found += [(*front[row], index) for row in new.nonzero()[:, 0].tolist()]
                images.append(image[new])
                known = torch.cat([known, marks(image[new])])
            words, front, points = words + found, found, torch.cat(images)
            if len(words) > MOST_ELEMENTS or len(words[-1]) > LONGEST_CYCLE:
                raise ValueError(
                    "symmetries must generate a finite group of at most "
                    f"{MOST_ELEMENTS:,} elements; declare fewer of them"
                )
        return words

    def _keep(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor, persistent=False)
