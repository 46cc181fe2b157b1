"""What the tables for a paper share: text, HTML, LaTeX and Markdown."""

from __future__ import annotations

from mrformula.errors import check_count
from mrformula.report.markup import Layout, html_page, markdown_text, text_page
from mrformula.report.page_width import latex_on_page
from mrformula.results.storage import Storable


class PrintedTable(Storable):
    """A subclass gives its cells and its notes."""

    def _layout(self, digits: int, standard_errors: bool) -> Layout:
        raise NotImplementedError

    def _notes(self, standard_errors: bool) -> list[str]:
        raise NotImplementedError

    def _page(self, digits: int, standard_errors: bool) -> tuple[Layout, list[str]]:
        check_count("digits", digits, 0)
        return self._layout(digits, standard_errors), self._notes(standard_errors)

    def to_text(self, digits: int = 3, *, standard_errors: bool = True) -> str:
        """The table as plain text.

        Parameters
        ----------
        digits : int
            Decimal places.
        standard_errors : bool
            False leaves them out, and puts each interval on its estimate's line.

        Returns
        -------
        str

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> print(compare([fit]).to_text(0, standard_errors=False))
        ==============================================================================
                                                                                    mr
        ------------------------------------------------------------------------------
        Intercept                                                       380 [363, 397]
        trt                                                                17 [-4, 37]
        ...
        """
        layout, notes = self._page(digits, standard_errors)
        return text_page([layout], notes)

    def to_html(self, digits: int = 3, *, standard_errors: bool = True) -> str:
        """The table as HTML, which word processors can paste.

        Parameters
        ----------
        digits, standard_errors
            As in `to_text`.

        Returns
        -------
        str

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> print(compare([fit]).to_html())
        <div class="tex2jax_ignore mathjax_ignore">
        <table class="simpletable">
        ...
        """
        layout, notes = self._page(digits, standard_errors)
        return html_page([layout], notes)

    def to_latex(self, digits: int = 3, *, standard_errors: bool = True) -> str:
        r"""The table as a LaTeX tabular, which needs the booktabs package.

        One that is too wide for an article's page gets smaller type, and then further panels.

        Parameters
        ----------
        digits, standard_errors
            As in `to_text`.

        Returns
        -------
        str

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> print(compare([fit], terms="trt").to_latex(0, standard_errors=False))
        \begin{tabular}{lr}
        \toprule
         & mr \\
        \midrule
        trt & 17 {[}-4, 37] \\
        ...
        """
        layout, notes = self._page(digits, standard_errors)
        return latex_on_page(layout, notes)

    def to_markdown(self, digits: int = 3, *, standard_errors: bool = True) -> str:
        """The table in Markdown, as GitHub, Quarto and pandoc read it.

        Parameters
        ----------
        digits, standard_errors
            As in `to_text`.

        Returns
        -------
        str

        Examples
        --------
        >>> from mrformula import compare, datasets, mr_glm
        >>> fit = mr_glm("cd496 ~ trt", datasets.load_simulated_trial(), propensity="~ cd420")
        >>> print(compare([fit], terms="trt").to_markdown(0, standard_errors=False))
        |                       |          mr |
        | :-------------------- | ----------: |
        | trt                   | 17 [-4, 37] |
        ...
        """
        layout, notes = self._page(digits, standard_errors)
        return f"{layout.markdown()}\n\n{markdown_text(' '.join(notes))}"

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
