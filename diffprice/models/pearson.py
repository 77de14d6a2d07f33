"""Pearson diffusions: a linear pull to a mean, and a variance that is at most quadratic."""

from typing import Any

from diffprice.fields import NON_NEGATIVE, REAL, Domain, Numbers
from diffprice.models.base import parameter
from diffprice.models.polynomial import Characteristics, Jumps, PolynomialProcess


class OrnsteinUhlenbeck(PolynomialProcess):
    """`dy = kappa (theta - y) dt + sigma dW`."""

    kappa: Numbers = parameter(NON_NEGATIVE, typical=(0.2, 5.0))
    theta: Numbers = parameter(REAL)
    sigma: Numbers = parameter(NON_NEGATIVE)

    def characteristics(self, y: Any) -> Characteristics:
        return Characteristics([self.kappa * (self.theta - y)], [[self.sigma**2]])


class CIR(PolynomialProcess):
    """Cox, Ingersoll and Ross (1985): `dy = kappa (theta - y) dt + sigma sqrt(y) dW`."""

    kappa: Numbers = parameter(NON_NEGATIVE, typical=(0.2, 5.0))
    theta: Numbers = parameter(NON_NEGATIVE)
    sigma: Numbers = parameter(NON_NEGATIVE)

    def characteristics(self, y: Any) -> Characteristics:
        return Characteristics([self.kappa * (self.theta - y)], [[self.sigma**2 * y]])


class JacobiProcess(PolynomialProcess):
    """Example 4.5 of Cuchiero et al.: a diffusion between 0 and 1 that jumps to its mirror image.

    dy = kappa (theta - y) dt + sigma sqrt(y (1 - y)) dW + (1 - 2 y) dN
    """

    kappa: Numbers = parameter(NON_NEGATIVE, typical=(0.2, 5.0))
    theta: Numbers = parameter(Domain(0.0, 1.0))
    sigma: Numbers = parameter(NON_NEGATIVE)
    jump_rate: Numbers = parameter(NON_NEGATIVE, typical=(0.1, 2.0))

    def characteristics(self, y: Any) -> Characteristics:
        return Characteristics(
            drift=[self.kappa * (self.theta - y)],
            covariance=[[self.sigma**2 * y * (1 - y)]],
            jumps=[Jumps(self.jump_rate, [1 - 2 * y])],
        )
