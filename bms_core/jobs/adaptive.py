"""The adaptive Kalman filter for a linear regression, in square-root form (Fridholm, paper 3, 4.5 and 4.6).

    theta += K (y - phi' theta)         K = P phi / (Rv + phi' P phi)
    P += Pd phi phi' Pd / (Rv + phi' Pd phi) - K phi' P

The process noise acts only along what was just excited, so P settles at the wanted Pd and cannot wind up. The
paper's (15) has Rw where Rv belongs. P is kept as S S', which float32 cannot make indefinite.
"""

from math import sqrt


class AdaptiveKalman:
    def __init__(self, theta: "list[float]", sigmas: "list[float]", wanted_sigmas: "list[float]") -> None:
        self.theta = theta
        self.root = [[sigma * (row == column) for column in range(len(theta))] for row, sigma in enumerate(sigmas)]
        self._wanted = [sigma * sigma for sigma in wanted_sigmas]

    def update(self, phi: "list[float]", error: float, noise: float) -> None:
        """`error` is y - phi' theta, and `noise` is Rv."""
        root = self.root
        size = len(phi)
        every = range(size)
        # Potter's measurement update.
        seen = [sum(root[row][column] * phi[row] for row in every) for column in every]
        total = noise + sum(value * value for value in seen)
        shrink = 1 / (total + sqrt(total * noise))
        scale = 1 / sqrt(noise + sum(self._wanted[row] * phi[row] * phi[row] for row in every))
        for row in every:
            gain = sum(root[row][column] * seen[column] for column in every)
            self.theta[row] += gain * error / total
            root[row] = [root[row][column] - shrink * gain * seen[column] for column in every]
            root[row].append(self._wanted[row] * phi[row] * scale)
        # Givens rotations fold the added column into a triangle.
        for pivot in every:
            for column in range(pivot + 1, size + 1):
                length = sqrt(root[pivot][pivot] ** 2 + root[pivot][column] ** 2)
                if length:
                    cos, sin = root[pivot][pivot] / length, root[pivot][column] / length
                    for line in root[pivot:]:
                        left, right = line[pivot], line[column]
                        line[pivot], line[column] = cos * left + sin * right, cos * right - sin * left
        for line in root:
            line.pop()
