# One piece of a compact report, small enough for one packet. docs/compact_report.md gives the
# layout of the report's bytes.

string robot        # the sender's robot_name
uint64 incarnation  # as in Report
int64 tick          # as in Report
uint32 sequence     # counts every piece that the sender sends, so that a receiver can measure loss
uint32 size         # of the whole report, in bytes; all pieces but the last hold 1024 of them
uint32 report_crc   # CRC-32 of the whole report
uint32 piece_crc    # CRC-32 of this piece's other fields
uint16 index        # from 0; the one after the last is the exclusive or of all the others
uint8[] data
