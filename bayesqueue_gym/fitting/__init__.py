"""From a log to a scenario.

``request`` is what the user asked for. ``table`` cuts the file into chunks of text, and ``numbers``
and ``moments`` read their columns. ``customers`` keeps the rows that count. ``rates`` and
``rewards`` estimate, ``checks`` holds the model against the log, and ``result`` writes it all.
"""
