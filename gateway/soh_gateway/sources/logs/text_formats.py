"""The text formats of CAN logs."""

import base64
import re
from functools import partial

from soh_gateway.sources.logs import fields, headers
from soh_gateway.sources.logs.fields import MIDNIGHT, Wrap
from soh_gateway.sources.logs.lines import LogFormat, Pattern

_HEX = r"[\dA-F]"
_SECONDS = r"(?P<time>-?\d{1,12}(?:\.\d+)?)"
_ID = rf"(?P<id>{_HEX}{{1,8}})"
_SIZED_ID = rf"(?P<id>{_HEX}{{3}}|(?P<extended>[01]{_HEX}{{7}}))"
_PCAN_ID = rf"(?P<id>{_HEX}{{3,4}}|(?P<extended>[01]?{_HEX}{{7}}))"
_LENGTH = r"(?P<length>[0-8])"
_DLC = rf"(?P<length>{_HEX})"  # 9 to F mean 8 bytes
_DATA = rf"(?P<data>(?:[ \t]+{_HEX}{{2}}\b)*+)"
_DATA_IN_ANY_BASE = rf"(?P<data>(?:[ \t]+{_HEX}{{1,3}}\b)*+)"
_CLOCK = r"(?P<time>\d{1,4}:\d\d?:\d\d?[:.]\d{1,4})"
_CANDUMP_START = r"\s*+(?:\((?P<time>[\d.]{1,24}|\d{4}-[\d: .-]{14,24})\)\s+)?(?P<bus>[\w.-]+)\s+(?:[RT]X [B -]+)?"
_CELL, _GAP = r"[,;\t]", r"[\s\0]++"
_MICROS_32_S = 2**32 / 1e6


def _layouts(*texts: str) -> tuple[Pattern, ...]:
    return tuple(map(Pattern, texts))


def _chinese(word: str) -> str:
    """The word, or its GBK bytes as they come out when read as UTF-8."""
    return f"(?:{word}|{re.escape(word.encode('gbk').decode(errors='replace'))})"


CANDUMP_TEXT = LogFormat(
    "candump-text",
    _layouts(rf"{_CANDUMP_START}{_SIZED_ID}\s+[\[{{]{_DLC}[\]}}]{_DATA}(?:\s+'(?P<remark>.*)')?\s*$"),
    Pattern(rf"{_CANDUMP_START}(?:{_HEX}{{3,8}}\s+(?:\[\d\d\]|\[\d\]\s+remote request)|[23]{_HEX}{{7}}\s+\[\d\])"),
    read_time=fields.seconds_or_date,
)
SAVVYCAN = LogFormat(
    "savvycan-csv",
    _layouts(
        # A spreadsheet rounds a long stamp to the like of 1.7E+15, which is no time any more.
        rf"(?:(?P<time>-?\d{{1,19}})|-?\d[.,]\d+E\+\d\d){_CELL}(?:0x)?(?P<id>{_HEX}{{1,8}}|[1-7][.,]00E\+0\d(?=.f))"
        rf"{_CELL}(?:false|(?P<extended>true)){_CELL}(?:[RT]x{_CELL})?(?P<bus>\d+){_CELL}{_LENGTH}"
        rf"(?P<data>(?:{_CELL}{_HEX}{{1,2}}\b)*+)[,;\s]*$"
    ),
    Pattern(rf"Time Stamp{_CELL}ID{_CELL}Extended|-?\d+,{_HEX}+,(?:false|true),(?:[RT]x,)?\d+,[1-6]\d,"),
    read_id=fields.spreadsheet_id,
    read_data=fields.cell_bytes,
    padded=True,
    even_bytes=False,
    tick_s=1e-6,
    wrap=Wrap(_MICROS_32_S, 60),
)
FORMATS = (
    LogFormat(
        "candump-log",
        _layouts(rf"\s*\({_SECONDS}\)\s+(?P<bus>\S+)\s+{_SIZED_ID}#(?P<data>{_HEX}*)(?:_{_HEX})?(?:\s+[RT])?\s*$"),
        Pattern(rf"\s*\(\S+\)\s+\S+\s+(?:{_HEX}+#[R#]|[23]{_HEX}{{7}}#)"),  # remote, FD and error frames
    ),
    CANDUMP_TEXT,
    SAVVYCAN,
    LogFormat(
        "crtd",
        _layouts(rf"{_SECONDS} (?P<bus>\d?)[RT](?:11|(?P<extended>29)) {_ID}{_DATA}\s*$"),
        Pattern(r"[\d.]+ \d?C(?:XX|EV|ER|VR|ST)\b"),
        comment=Pattern(r"[\d.]+ \d?C[A-Z]{2}\b"),
    ),
    LogFormat(
        "vector-asc",
        _layouts(
            rf"\s*{_SECONDS}\s+(?P<bus>\d+)\s+(?P<id>{_HEX}{{1,9}})(?P<extended>x)?\s+[RT]x\s+d\s+{_DLC}"
            rf"{_DATA_IN_ANY_BASE}(?:\s+Length =(?P<remark>.*)|\s|$)",
            # A classic frame on an FD channel: its flags have neither 0x1000 (FD) nor 0x10 (remote).
            rf"\s*{_SECONDS}\s+CANFD\s+(?P<bus>\d+)\s+[RT]x\s+(?P<id>{_HEX}{{1,9}})(?P<extended>x)?\s+(?:[A-Z_]\w*\s+)?"
            rf"0 0 {_HEX}\s+{_LENGTH}(?P<data>(?: {_HEX}{{2}}\b)*+)\s+\d+\s+\d+\s+"
            rf"(?!{_HEX}*[13579BDF](?:{_HEX}{{3}}|{_HEX})\s){_HEX}+\s",
        ),
        Pattern(
            r"\s*(?:date\s+\S+\s.*\d:\d\d:\d\d.*|base\s+(?:hex|dec)\b|(?:begin|end)\s+triggerblock"
            r"|(?:no )?internal events"
            rf"|{_SECONDS}\s+(?:Start of measurement|\w+\s+:=|(?:\d+\s+)?J1939TP\s"
            r"|\d+\s+(?:ErrorFrame|OverloadFrame|Statistic:|\w+\s+(?:[RT]x\s+r\b|TxRq))"
            r"|(?:CAN|CANFD|SV:|L\d+|Li|Fr|ETH|Log|Trigger|Comment:)\s))"
        ),
        comment=Pattern(r"\s*//"),
        header=headers.asc,
    ),
    LogFormat(
        "pcan-trc",
        _layouts(
            rf"\s*\d+\)\s+{_SECONDS}\s+(?:(?:(?P<bus>\d+)\s+)?[RT]x\s+)?{_PCAN_ID}\s+(?:-\s+)?{_LENGTH}{_DATA}\s*$",
            rf"\s*(?:\d+\s+)?{_SECONDS}\s+DT\s+(?:(?P<bus>\d+)\s+)?{_PCAN_ID}\s+[RT]x\s+(?:-\s+)?{_LENGTH}{_DATA}\s*$",
        ),
        Pattern(
            r";\$(?:FILEVERSION|STARTTIME|COLUMNS)=|\s*\d+\)\s+[\d.]+\s.*\b(?:RTR|Warng|Error|FFFFFFFF)\b"
            r"|\s*(?:\d+\s+)?\d+\.\d+\s+(?:FD|FB|FE|BI|RR|ST|EC|ER|EV)\s"
        ),
        comment=Pattern(";"),
        header=headers.pcan,
        tick_s=1e-3,
    ),
    LogFormat(
        "busmaster",
        _layouts(
            rf"{_CLOCK} [RT]x (?P<bus>\d+) (?P<id>(?:0x)?{_HEX}{{1,9}}) (?:s|(?P<extended>x)) {_LENGTH}"
            rf"{_DATA_IN_ANY_BASE}\s*$"
        ),
        Pattern(
            rf"\*\*\*(?:BUSMASTER|START DATE AND|(?:HEX|DEC|\w+ MODE)\*)|{_CLOCK} [RT]x \d+ \w+ (?:[sx]r|[sx]-?fd|ERR)"
        ),
        comment=Pattern(r"\*\*\*"),
        header=headers.busmaster,
        read_time=partial(fields.time_of_day, ticks_hz=10_000),
        wrap=MIDNIGHT,
    ),
    LogFormat(
        "python-can-csv",
        _layouts(
            rf"(?P<time>-?\d[\d.e-]{{0,24}}),0x{_ID},(?:0|(?P<extended>1)),0,0,{_LENGTH},(?P<data>[A-Z\d+/=]*)\s*$"
        ),
        Pattern(rf"timestamp,arbitration_id,extended,|[\d.e-]+,0x{_HEX}+,[01],(?:1,[01],|0,1,|0,0,[1-6]\d,)"),
        read_data=base64.b64decode,
    ),
    LogFormat(
        "semicolon-csv",
        _layouts(rf"{_SECONDS};[RT]X;0x{_ID};{_LENGTH}(?P<data>(?:;0x{_HEX}{{2}})*);*\s*$"),
        Pattern(r"Time_stamp;Type;ID"),
        read_data=fields.prefixed_bytes,
        padded=True,
        wrap=Wrap(_MICROS_32_S, _MICROS_32_S / 2),
    ),
    LogFormat(
        "parserflags-tsv",
        _layouts(
            rf"\d+\t(?P<bus>\d+)\t\d+\t[RT]X\t{_SECONDS}\t(?![^\t]*(?:ERR|RTR|FD))[^\t]*\t0x{_ID}\t{_LENGTH}\t"
            rf"(?P<data>(?:0x)?(?: ?{_HEX}{{2}})*+) *(?:\t|$)"
        ),
        Pattern(r"ParserFlags\t|\d+\t\d+\t\d+\t[RT]X\t[\d.]+\t[^\t]*(?:ERR|RTR|FD)"),
        read_data=fields.prefixed_bytes,
        tick_s=1e-3,
    ),
    LogFormat(
        "usbcan-text",
        _layouts(
            rf"\d+{_GAP}[A-Z]+{_GAP}{_CLOCK}{_GAP}Data frame{_GAP}(?:Standard|(?P<extended>Exten\w+)) frame{_GAP}{_ID}"
            rf"{_GAP}{_LENGTH}(?:[ \0]+|$)(?P<data>(?: ?{_HEX}{{2}}\b)*+)[\s\0]*$"
        ),
        Pattern(rf"NO\s+Direction\s+Time|\d+{_GAP}[A-Z]+{_GAP}{_CLOCK}{_GAP}Remote frame"),
        read_time=partial(fields.time_of_day, ticks_hz=1000),
        wrap=MIDNIGHT,
    ),
    LogFormat(
        "zlg-text",
        _layouts(
            rf"\d+\s+\S+\s+0x(?P<time>{_HEX}{{1,8}})\s+0x{_ID}\s+{_chinese('数据帧')}\s+"
            rf"(?:{_chinese('标准帧')}|(?P<extended>{_chinese('扩展帧')}))\s+0x0{_LENGTH}{_DATA}\s*$"
        ),
        Pattern(rf"{_chinese('序号')}\s+{_chinese('传输方向')}|\d+\s+\S+\s+0x\w+\s+0x\w+\s+{_chinese('远程帧')}"),
        read_time=fields.hex_count,
        tick_s=1e-4,
        wrap=Wrap(2**32 / 1e4, 2**31 / 1e4),
    ),
    LogFormat(
        "canhacker-trc",
        _layouts(
            rf"(?P<time>\d{{1,10}}[.,]\d+)\t(?P<bus>\d+)\t{_HEX}{{8}}\t{_SIZED_ID}\t{_LENGTH}\t"
            rf"(?P<data>(?: ?{_HEX}{{2}})*+) *(?:\t|$)"
        ),
        Pattern(r"@ TEXT @"),
        comment=Pattern("#"),
        read_time=fields.decimal_comma,
        wrap=Wrap(60, 55),
    ),
    LogFormat(
        "pp2can",
        _layouts(
            rf"[<>]\t\d+\t *{_CLOCK}(?::[\d.]+)?\t(?:St|(?P<extended>Ext?))\t(?P<id>(?:0x)?{_HEX}{{1,9}})\t0\t{_LENGTH}"
            rf"{_DATA_IN_ANY_BASE}\s*+(?:p:(?P<bus>\d+)\s*)?$"
        ),
        Pattern(r"CAN speed.*Id format|[<>]\t\d+\t[ \d:.]+\t(?:St|Ext?)\t\w+\t1\t"),
        header=headers.pp2can,
        read_time=partial(fields.time_of_day, ticks_hz=1000),
        wrap=MIDNIGHT,
    ),
)
