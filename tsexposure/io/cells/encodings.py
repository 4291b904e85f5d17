"""Which encoding a text has, where nothing says."""

from __future__ import annotations

import contextlib
import io
import itertools
import re
from collections.abc import Sequence

# Chinese, Japanese and Korean share their bytes, and a header is too short for a general detector.
# Read wrongly, it turns into rare characters. These are the ones that head such tables: the words
# for dates, places, patients, diseases, weather and pollutants, and those of the larger cities.
_HAN = (
    "日期年月周星分秒天季春夏秋冬市省州町村路站局所名地人口男女性老童死亡者入院住急症"
    "病患率例件均平最高低大小中上下北南西京海山川江河湖城都一二三四五化酸硫氮氧臭粒子"
    "物光雨雪降水量度值指天候空染呼吸心血管肺喘息哮感冒循器系疾因全合外科生活部定向速"
    "照相露差假休祝曜代番序位目工新安和成重津深圳台本田原浮微次救送搬出健康"
)
_SIMPLIFIED = (
    "时间数门诊气温湿压风县区监测点号总浓质细颗碳龄岁别节脑统类单项编码污东广汉阳庆苏"
    "兰宁沈武对计发医"
)
_TRADITIONAL = (
    "時間數門診氣溫濕壓風縣區監測點號總濃質細顆碳齡歲別節腦統類單項編碼污東廣臺雄園竹懸對計發醫就"
)
_KANJI = (
    "時間数付気温湿圧風県区測点号総濃質窒素齢歳別脳環類単項東阪屋横浜福岡札幌状遊対計発医受診来府"
)
_HANGUL = (
    "날짜일자시간년연월요주도군구동읍면측정소명코드번호지역점망사자수환입원외래내응급"
    "실진료건발생률질병천식흡기심혈관뇌폐렴감전체총합계남여성별령나이세평균최고저대온"
    "습압풍속향강우량조미먼초오존산화탄아황가스농값단위항목공휴서울부인광경충북라제청"
    "종로중분상태염물통인력방문횟"
)
_KANA = "".join(map(chr, range(0x3041, 0x30FD)))
_COMMON = {
    "gb18030": _HAN + _SIMPLIFIED,
    "cp950": _HAN + _TRADITIONAL,
    "cp932": _HAN + _KANJI + _KANA,
    "euc_jp": _HAN + _KANJI + _KANA,
    "cp949": _HANGUL,
}
_LEAST_COMMON = 0.4  # of the characters
_OTHERS = ("utf-8", "cp1252", "latin-1", "cp1250", "cp1251", "cp1253", "cp1254", "cp1256", "cp874")


def guess_encoding(data: bytes) -> str:
    start = data[:2000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes) and start.count(0) < 0.6 * len(start):
            return encoding
    if data.isascii():
        return "utf-8"
    with contextlib.suppress(UnicodeDecodeError):
        data.decode()
        return "utf-8"
    sample = b"".join(itertools.islice((x for x in io.BytesIO(data) if not x.isascii()), 200))
    shares = {encoding: _common_share(sample, encoding) for encoding in _COMMON}
    if max(shares.values()) >= _LEAST_COMMON:
        return max(shares, key=lambda encoding: shares[encoding])
    # A few accents among Latin letters are too little for a detector, and nearly always Windows'.
    if re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f][\x40-\xfc]){2}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"


def _common_share(sample: bytes, encoding: str) -> float:
    """Return the share of common letters, out of the header's letters or, if those tell too little,
    of all."""
    try:
        text = sample.decode(encoding)
    except UnicodeDecodeError:
        return 0
    shares = [0.0]
    for part in (text.partition("\n")[0], text):
        letters = {letter for letter in part if letter.isalpha() and not letter.isascii()}
        if len(common := letters.intersection(_COMMON[encoding])) > 1:
            shares.append(len(common) / len(letters))
    return max(shares)


def encoding_hint(name: str, columns: Sequence[str]) -> str:
    """Return a sentence for a column that was not found, if a wrong encoding may be the cause."""
    foreign = [each for each in columns if not each.isascii()]
    if not foreign:
        return ""
    encodings = () if name.isascii() else (*_OTHERS, *_COMMON, "mac_roman", "mac_cyrillic")
    for written, read in itertools.permutations(encodings, 2):
        with contextlib.suppress(UnicodeError):
            if (garbled := name.encode(written).decode(read)) in foreign:
                return (
                    f" The file's encoding was taken for {read}, which turned that name into "
                    f"{garbled!r}. Give encoding={written!r} (--encoding {written})."
                )
    return " If those look garbled, the file's encoding was misjudged: give encoding= (--encoding)."
