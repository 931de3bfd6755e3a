import navindex
from oracle import gaussian


def test_a_certificate_that_was_asked_for_later_outlives_a_removal_that_drops_the_graph():
    rows = gaussian(600, 12)
    index = navindex.NavigableIndex(12, certify=False)
    index.add(rows)
    index.build(certify=True)
    index.remove(range(300))
    assert index.search(rows[300:], 1, beam=1)[1].ravel().tolist() == list(range(300, 600))
    assert index.certified
