"""The Gaussian processes that a model adds up. A new kind is a file here, and an entry below."""

from covreg_jax.components.field import NonstationaryField
from covreg_jax.components.grouping import Grouping
from covreg_jax.components.shared_nugget import SharedNugget
from covreg_jax.components.summed_field import SummedField
from covreg_jax.covariances.component import Component

COMPONENTS: list[type[Component]] = [NonstationaryField, SummedField, Grouping, SharedNugget]
