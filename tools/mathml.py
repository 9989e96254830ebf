"""A Markdown extension that turns $...$ and $$...$$ into MathML, so the site needs no script."""

from latex2mathml.converter import convert
from markdown import Extension
from markdown.inlinepatterns import InlineProcessor


class Formula(InlineProcessor):
    def handleMatch(self, match, data):
        mathml = convert(match[2], display="block" if match[1] == "$$" else "inline")
        return self.md.htmlStash.store(mathml), match.start(), match.end()


class MathML(Extension):
    def extendMarkdown(self, md):
        # After code spans, and before backslashes are read as escapes.
        md.inlinePatterns.register(Formula(r"(\$\$?)([^$]+)\1", md), "mathml", 185)


def makeExtension():
    return MathML()
