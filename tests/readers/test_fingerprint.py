import os

from service_core.readers import FactorsSource, GraphSource, fingerprint


def test_contents_and_options_count_but_names_and_times_do_not(write):
    path = write("a.csv", "1,2\n")
    before = fingerprint(GraphSource(file=path))
    os.utime(path, (0, 0))
    assert fingerprint(GraphSource(file=path)) == before
    assert fingerprint(GraphSource(file=write("b.csv", "1,2\n"))) == before
    assert fingerprint(GraphSource(file=path, header=False)) != before
    assert fingerprint(GraphSource(file=write("a.csv", "1,3\n"))) != before


def test_every_file_in_a_folder_counts(tmp_path, write):
    (tmp_path / "itemFactors").mkdir()
    write("itemFactors/part-0.parquet", "one")
    before = fingerprint(FactorsSource(from_=tmp_path))
    write("itemFactors/part-0.parquet", "two")
    assert fingerprint(FactorsSource(from_=tmp_path)) != before


def test_a_large_file_is_known_by_its_size_and_time(write):
    path = write("large.npy", b"")
    os.truncate(path, 100 << 20)
    before = fingerprint(FactorsSource(items=path))
    assert fingerprint(FactorsSource(items=path)) == before
    os.utime(path, (0, 0))
    assert fingerprint(FactorsSource(items=path)) != before
