/** `npm run page` rewrites src/admin/page_text.ts from src/admin/browser. A test fails while that is out of date. */
import { writeFileSync } from "node:fs";
import { buildPageText, PAGE_TEXT } from "../tests/admin/page_text.ts";

writeFileSync(PAGE_TEXT, buildPageText());
