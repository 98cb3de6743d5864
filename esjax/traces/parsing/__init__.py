"""From a file's bytes to one series. It needs pandas, so it is imported when a file is read.

`series` takes a file through these stages:

    from bytes to a table of text   containers, layout, cells
    its format, units and site      metadata
    the readings                    columns
    the time of each row            time_columns, timestamps, ordering
"""
