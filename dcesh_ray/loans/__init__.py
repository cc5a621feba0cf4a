"""Loans: a call works on its caller's data, and what it changes is changed for the caller.

Each lent object has one lender, whose `Stock` has the original, and borrowers, whose `Shelf`s have
copies. A driver lends its globals from call to call, and any caller lends a call's arguments.
Both ends keep a *look* of each object, and send the *edits* between two looks.

    how to read and write each type     forms standard reduced arrays functions variables kinds
    what an object or code leads to     ledger mentions wants following
    what has changed                    watch edits views
    the two ends                        stock lasting own_values shelf tenancy
    what crosses, and when              packing changes sending names exchange
    one call, and one node              frames leaving serving later tables lending
    beside calls                        snapshots upkeep notice namespaces computed_imports

`lending.py` is what the core calls, and the place to start. This layer may import the core and
`handles`.
"""
