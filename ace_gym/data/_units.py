"""The currency and the amount of energy that a name such as 'Price (ct/kWh)' states."""

import re

from ace_gym.data._names import fold, words

_WORDS = {code: code for code in ("eur", "usd", "gbp", "chf", "pln", "czk", "aud", "cad", "nzd")}
_WORDS |= {code: code for code in ("dkk", "nok", "sek", "kr", "huf", "ron", "bgn", "jpy", "inr")}
_WORDS |= dict.fromkeys(("euro", "euros"), "eur") | {"zł": "pln"}
_WORDS |= dict.fromkeys(("ct", "cent", "cents", "øre", "öre", "pence"), "cents")
_SIGNS = {"€": "eur", "$": "usd", "£": "gbp", "¥": "jpy", "₹": "inr", "¢": "cents"}


def stated_units(text: str) -> set[str]:
    """Return the units that a text names, each in one spelling."""
    found = {_WORDS[word] for word in words(text) & _WORDS.keys()}
    found |= {code for sign, code in _SIGNS.items() if sign in text}
    return found | set(re.findall("[kmg]wh", fold(text)))
