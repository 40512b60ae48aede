"""The mathematics: arrays in, arrays out.

Glossary. The symbols are those of Nick, Cherkaoui, Le Boudec and Paolone, on a base of 1 MVA.

    node, line   Buses joined by closed switches are one node. Line l feeds node l, so both share an index.
                 A source's node is a root. Its line has no impedance and carries the import.
    z = r + jx   Series impedance. Fixed ratios are absorbed in the voltage base below them.
    v            Voltage magnitude, squared.
    f            Series current, squared.
    s = p + jq   Power entering the series impedance from above: the paper's P + jQ^c.
    demand       Constant power drawn at a node: the paper's s.
    shunt        Power that an admittance draws at v = 1, so -jb for half of a line's charging.
    hat, bar     The lossless lower bounds and the upper bounds of equations (11).
    end          One terminal of one physical line or transformer. Ratings apply there.
    x            The control vector, laid out in `problem.controls`.
"""
