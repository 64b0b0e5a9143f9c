"""The methods that a campaign can name.

Loading any campaign imports this, so the declarations import none of their methods' mathematics.
"""

from calibrant.methods.conditional.declaration import CONDITIONAL
from calibrant.methods.direct.declaration import DIRECT
from calibrant.methods.emulator.declaration import EMULATOR
from calibrant.methods.likelihood_surrogate.declaration import LIKELIHOOD_SURROGATE
from calibrant.methods.transposition.declaration import TRANSPOSITION

METHODS = {method.name: method for method in (DIRECT, EMULATOR, LIKELIHOOD_SURROGATE, TRANSPOSITION, CONDITIONAL)}
