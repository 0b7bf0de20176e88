"""Reshape: move a running array from one geometry to another.

While it runs there are two *halves*, each a whole array with its own files, record and engine. A disk
that stays has a file in both, under one medium's id, so that its faults and its drive serve both.

                0                    watermark                      size
    new half    |####################|..............................|.........|    # holds the data
    old half    |....................|##############################|              . holes

A request below the *watermark* goes to the new half, and any other to the old. The watermark stands
in the new half's record, always at the end of one of its stripes, and moves up a *window* at a time:

1. Hold back the users' writes to the window. Reads go on from the old half.
2. Copy the window, and flush. No live stripe is touched, so there is no write hole to guard against.
3. Commit the new watermark to the new half. The held writes go on, and now reach that half.
4. Commit it to the old half too, and only then punch the window out there.

So at every moment each byte lies whole, with its redundancy, where the record says. A crash leaves
litter only where nothing lives: a part of a copy above the watermark, or a window that is half punched.
Those places are wiped at each opening and whenever a disk enters service, and scrub and rebuild find
zeros there. The watermark in the old half exposes a new half that was put back from an earlier copy.

The four rules of `nestraid.state.machine` hold in each half by themselves. Rule 3 also holds between
them: step 3 and step 4 each wait while the new half could not give the window back.
"""
