"""Guessing a legacy code page. Detectors need more text than a few labels, so words are judged."""

import re

import charset_normalizer

_RUSSIAN = "".join(map(chr, range(0x430, 0x450)))
# In order of preference: each code page, with the letters beyond ASCII of the languages it serves.
_ALPHABETS = {
    "cp1252": [
        "äöüß",
        "àâæçéèêëîïôœùûüÿ",
        "áéíñóúü",
        "áâãàçéêíóôõú",
        "àèéìòù",
        "åäöé",
        "æøåé",
        "áðéíóúýþæö",
    ],
    "cp1250": ["ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"],
    "cp1251": [_RUSSIAN + "ёєіїґўђјљњћџ"],
    "cp1254": ["çğıöşüâî\u0307"],
    "cp1253": ["".join(map(chr, range(0x3AC, 0x3CF)))],
}
_OTHERS = ["cp932", "gb18030", "cp949", "cp950", "cp1255", "cp1256", "cp850", "mac_roman", "koi8_r"]
_SIGNS = "°µ²³€£¥§©®±×½¼«»¡¿·\xa0\u2013\u2014\u2018\u2019\u201c\u201d\u201e\u2026\u2116"  # noqa: RUF001


def guess(data: bytes) -> str:
    """The code page in which most words are like those of some language."""
    telling = b"\n".join([line for line in data.splitlines() if not line.isascii()][:500])
    found = {word for word in re.findall(rb"[A-Za-z\x80-\xff]+", telling) if not word.isascii()}
    scores = {
        page: sum(_is_likely(word.decode(page, "replace"), alphabets) for word in found)
        for page, alphabets in _ALPHABETS.items()
    }
    best = max(scores, key=lambda page: scores[page])
    if scores[best] >= 0.9 * len(found):
        return best
    other = charset_normalizer.from_bytes(telling, cp_isolation=[*_ALPHABETS, *_OTHERS]).best()
    return best if other is None or other.encoding in _ALPHABETS else other.encoding


def _is_likely(word: str, alphabets: list[str]) -> bool:
    if len(letters := word.strip(_SIGNS)) < len(word):  # a sign goes with a short unit, as in °C
        quoted = word[0] in "«„\u201c¿¡" and _is_likely(letters, alphabets)
        return quoted or (letters.isascii() and (len(letters) < 3 or not set(word) & set("£¥³")))
    word = re.sub("[\u2019\xa0\u2013]", " ", word)
    accents = [letter for letter in word.lower() if not letter.isascii()]
    latin, plain = alphabets[0][0] < "\u0370", len(word) - len(accents)
    shaped = (plain > 0 or len(word) < 2) if latin else plain == 0
    cased = word.isupper() or word.istitle() or word[1:].islower() or not word[1:]
    return not accents or (shaped and cased and any(set(accents) <= set(own) for own in alphabets))
