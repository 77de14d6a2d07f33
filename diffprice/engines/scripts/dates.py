"""Where a contract's dates fall."""

from jaxtyping import Array, Bool

from diffprice.contracts.machine import StateMachine
from diffprice.market import same_time


def last_date_is_maturity(contract: StateMachine) -> Bool[Array, ""]:
    """For one option that has dates. The two may differ by rounding."""
    last = contract.times()[-1]
    return (last > contract.maturity) | same_time(last, contract.maturity)
