//! Importing keys from CSV.

use crate::support::*;

const FIRST: &str = "sk-legacy-0000000001";
const SECOND: &str = "sk-legacy-0000000002";

#[test]
fn keys_and_hashes_arrive_with_their_balances_however_the_sheet_was_saved() {
    let origin = Origin::start();
    let hash = hex::encode_upper(openssl::sha::sha256(SECOND.as_bytes()));
    let plain =
        format!("account,key,sha256,balance,rpm\nacme,{FIRST},,1234.50,1\nacme,,{hash},,\n");
    let excel = format!(
        "\u{feff}sep=;\r\nCustomer keys;;\r\n;;\r\n Account ;API Key;SHA-256;Opening Balance;RPM;Notes;\r\n\
         acme;=\"{FIRST}\";;\"1.234,50\";1,0;\"two\nlines\";\r\n\r\nacme ;;{hash}\r\n;;;;\r\n"
    );
    let unicode_text = format!("\u{feff}{}", plain.replace(',', "\t"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for file in [plain.into_bytes(), excel.into_bytes(), unicode_text] {
        let gateway = Gateway::start(&api(&origin.url(), ""));
        gateway.write("keys.csv", file);
        let (path, url) = (gateway.path("keys.csv"), format!("http://{}", gateway.admin_address));
        let import = |more: &[&str]| {
            gateway.run(
                &[&["key", "import", path.to_str().unwrap(), "--api", "shop", "--url", &url], more]
                    .concat(),
            )
        };
        import(&["--dry-run"]).success();
        assert_eq!(gateway.call("", FIRST).status(), 401);

        assert!(import(&[]).success().ends_with("1234.50\n"));
        assert_eq!(
            [FIRST, FIRST, SECOND].map(|key| gateway.call("", key).status()),
            [200, 429, 200]
        );
        assert!(import(&[]).failure().contains("this key exists already"));
        assert_eq!(gateway.balance(), "1234.48");
        gateway.verify();
    }
}

#[test]
fn one_bad_row_imports_nothing_and_is_named_by_its_line() {
    let gateway = Gateway::start(&api("http://127.0.0.1:9", ""));
    gateway.customer("rich", "922337203685");
    let good = format!("account,key,balance,apis,expires_at\nacme,{FIRST},5,shop,2030-01-31\n\n");
    for (file, field, cause) in [
        (format!("{good}b,{FIRST},,shop"), "line 4", "line 2 has the same key"),
        (format!("{good}acme,{SECOND},5,shop"), "line 4", "give it once"),
        (format!("{good}b,1.23457E+19,,shop"), "line 4", "turned this into a number"),
        (format!("{good}b,short,,shop"), "line 4", "16 to 512"),
        (format!("{good}b,{SECOND},\"1,250\",shop"), "line 4", "a thousand times"),
        (format!("{good}b,{SECOND},,shoe"), "line 4", "no API has the slug or id `shoe`"),
        (format!("{good}b,{SECOND},,shop,01/02/2030"), "line 4", "is not a date"),
        (format!("{good}b,{SECOND},1,shop,,stray"), "line 4", "under no column name"),
        (format!("{good}rich,{SECOND},5,shop"), "body.amount", "largest amount"),
        (good.replace("balance", "ballance"), "line 1", "`ballance` is not a known column"),
        (
            format!("account,key,apis,app_id\na,{FIRST},shop,x\nb,{SECOND},shop,x"),
            "line 3",
            "same app_id",
        ),
        (format!("acme,{FIRST}"), "line 1", "no header row"),
        (format!("account,key{}", "\na".repeat(100_000)), "line 2", "its hash is missing"),
        (format!("account,key{}", "\na".repeat(100_001)), "line 1", "1 to 100,000 rows"),
    ] {
        let response = gateway.admin(post("/admin/keys/import", &file));
        let detail = &response.json()["details"][0];
        assert!(
            detail["field"] == field && detail["message"].as_str().unwrap().contains(cause),
            "{file:.200}\n{detail}"
        );
        assert!(!response.text().contains("sk-legacy"));
    }
    assert_eq!(
        (
            gateway.list("/admin/accounts?", "accounts").len(),
            gateway.list("/admin/keys?", "keys").len()
        ),
        (1, 1)
    );
}

#[test]
fn a_dry_run_finds_an_app_id_that_another_key_has() {
    let gateway = Gateway::start(&api("http://127.0.0.1:9", ""));
    gateway.customer("acme", "0");
    gateway.key_with(json!({ "app_id": "taken" }));
    let file = format!("account,key,app_id\na,{FIRST},free\nb,{SECOND},taken");
    for dry_run in [true, false] {
        let import = post(&format!("/admin/keys/import?apis=shop&dry_run={dry_run}"), &file);
        let detail = &gateway.admin(import).json()["details"][0];
        assert_eq!(
            [&detail["field"], &detail["message"]],
            ["line 3", "another key has this app_id"]
        );
    }
}

#[test]
fn dates_numbers_and_notes_are_read_as_a_spreadsheet_wrote_them() {
    let gateway = Gateway::start(&api("http://127.0.0.1:9", ""));
    let import = |account: &[u8], note: &[u8]| {
        let header = "account,key,balance,rpm,expires_at,note\n";
        let first = format!("{header}a,{FIRST},3.25E+00,\"1,000\",02/01/2032,\n");
        let second = format!(",{SECOND},,,30/01/2032,");
        let file = [first.as_bytes(), account, second.as_bytes(), note].concat();
        gateway.admin(post("/admin/keys/import?apis=shop&dry_run=true", file)).json()
    };
    let row = &import(b"b", b"caf\xe9 \x80")["rows"][0];
    assert_eq!((&row["balance"], &row["terms"]["limits"]["rpm"]), (&json!("3.25"), &json!(1000)));
    assert!(row["terms"]["expires_at"].as_str().unwrap().starts_with("2032-01-02T00:00:00"));

    let fault = &import(b"caf\xe9", b"")["details"][0];
    assert_eq!(fault["field"], "line 3");
    assert!(fault["message"].as_str().unwrap().contains("save it as UTF-8"));
}
