import pytest

from fnpg_cli.core.cores import using


@pytest.mark.parametrize("threads", [1, 2])
def test_work_behind_the_reader_keeps_its_order_and_its_errors(threads):
    def halved(number):
        return sum(cores.map(lambda part: part / number, [1, 2]))

    with using(threads) as cores:
        assert list(cores.behind(halved, [1, 2, 3])) == pytest.approx([3, 1.5, 1])
        assert not list(cores.behind(halved, []))
        results = cores.behind(halved, [3, 0, 1])
        assert next(results) == pytest.approx(1)
        with pytest.raises(ZeroDivisionError):
            next(results)
