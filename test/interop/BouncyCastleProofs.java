import java.net.HttpURLConnection;
import java.net.URI;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.*;
import java.util.Arrays;
import javax.crypto.*;
import javax.crypto.spec.SecretKeySpec;
import org.bouncycastle.asn1.*;
import org.bouncycastle.asn1.cmp.*;
import org.bouncycastle.asn1.crmf.*;
import org.bouncycastle.asn1.nist.NISTObjectIdentifiers;
import org.bouncycastle.asn1.pkcs.PKCSObjectIdentifiers;
import org.bouncycastle.asn1.x500.X500Name;
import org.bouncycastle.asn1.x509.*;
import org.bouncycastle.cert.cmp.*;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.pkcs.jcajce.*;

/** Proves keys that do not sign, under a slow MAC with SHA-3, and prints what Bouncy Castle makes of the answers. */
public class BouncyCastleProofs {
  static String url, reference;
  static org.bouncycastle.operator.MacCalculator mac;
  static char[] secret;

  public static void main(String[] arguments) throws Exception {
    Security.addProvider(new BouncyCastleProvider());
    url = arguments[0];
    reference = arguments[1];
    secret = Files.readString(Path.of(arguments[2])).trim().toCharArray();
    mac = new JcePBMac1CalculatorBuilder("HmacSHA3-256", 256).setIterationCount(262144).setProvider("BC").build(secret);
    challenge();
    agreeMac();
  }

  static byte[] nonce() {
    byte[] bytes = new byte[16];
    new SecureRandom().nextBytes(bytes);
    return bytes;
  }

  static ProtectedPKIMessage exchange(int version, PKIHeader last, PKIBody body) throws Exception {
    var name = new GeneralName(new X500Name("CN=" + reference));
    var builder = new ProtectedPKIMessageBuilder(version, name, name).setSenderNonce(nonce()).setBody(body)
        .setTransactionID(last == null ? nonce() : last.getTransactionID().getOctets());
    if (last != null) builder.setRecipNonce(last.getSenderNonce().getOctets());
    var connection = (HttpURLConnection) URI.create(url).toURL().openConnection(java.net.Proxy.NO_PROXY);
    connection.setDoOutput(true);
    connection.setRequestProperty("Content-Type", "application/pkixcmp");
    connection.getOutputStream().write(builder.build(mac).toASN1Structure().getEncoded("DER"));
    var reply = new ProtectedPKIMessage(new GeneralPKIMessage(connection.getInputStream().readAllBytes()));
    if (reply.getBody().getType() == PKIBody.TYPE_ERROR) throw new IllegalStateException(new String(reply.getBody().getEncoded()));
    mac.getOutputStream().write(new ProtectedPart(reply.getHeader(), reply.getBody()).getEncoded("DER"));
    if (!Arrays.equals(mac.getMac(), reply.toASN1Structure().getProtection().getOctets())) throw new IllegalStateException("not authentic");
    return reply;
  }

  static CertRequest requestFor(KeyPair keys) {
    var template = new CertTemplateBuilder().setSubject(new X500Name("CN=gw.example.org"))
        .setPublicKey(SubjectPublicKeyInfo.getInstance(keys.getPublic().getEncoded()));
    return new CertRequest(0, template.build(), null);
  }

  static PKIBody ir(CertRequest request, int use, POPOPrivKey proof) {
    return new PKIBody(PKIBody.TYPE_INIT_REQ, new CertReqMessages(new CertReqMsg(request, new ProofOfPossession(use, proof), null)));
  }

  static boolean certifies(ProtectedPKIMessage reply, KeyPair keys) throws Exception {
    var pair = CertRepMessage.getInstance(reply.getBody().getContent()).getResponse()[0].getCertifiedKeyPair();
    var key = pair.getCertOrEncCert().getCertificate().getX509v3PKCert().getSubjectPublicKeyInfo();
    return Arrays.equals(key.getEncoded(), keys.getPublic().getEncoded());
  }

  static void challenge() throws Exception {
    var generator = KeyPairGenerator.getInstance("RSA", "BC");
    generator.initialize(2048);
    var keys = generator.generateKeyPair();
    var asking = new POPOPrivKey(SubsequentMessage.challengeResp);
    var reply = exchange(2, null, ir(requestFor(keys), ProofOfPossession.TYPE_KEY_ENCIPHERMENT, asking));
    var challenge = POPODecKeyChallContent.getInstance(reply.getBody().getContent()).toChallengeArray()[0];
    var cipher = Cipher.getInstance("RSA/NONE/PKCS1Padding", "BC");
    cipher.init(Cipher.DECRYPT_MODE, keys.getPrivate());
    var rand = ASN1Sequence.getInstance(cipher.doFinal(challenge.getChallenge()));
    var number = ASN1Integer.getInstance(rand.getObjectAt(0));
    var witness = MessageDigest.getInstance(challenge.getOwf().getAlgorithm().getId(), "BC").digest(number.getEncoded());
    System.out.println("witness: " + Arrays.equals(witness, challenge.getWitness()));
    System.out.println("sender: " + GeneralName.getInstance(rand.getObjectAt(1)).equals(reply.getHeader().getSender()));
    var answer = new PKIBody(PKIBody.TYPE_POPO_REP, POPODecKeyRespContent.getInstance(new DERSequence(number)));
    System.out.println("challengeResp: " + certifies(exchange(2, reply.getHeader(), answer), keys));
  }

  static void agreeMac() throws Exception {
    var question = new GenMsgContent(new InfoTypeAndValue(CMPObjectIdentifiers.it_caProtEncCert));
    var answer = GenRepContent.getInstance(exchange(2, null, new PKIBody(PKIBody.TYPE_GEN_MSG, question)).getBody().getContent());
    var peer = CMPCertificate.getInstance(answer.toInfoTypeAndValueArray()[0].getInfoValue()).getX509v3PKCert();
    var keys = KeyPairGenerator.getInstance("X25519", "BC").generateKeyPair();
    var agreement = KeyAgreement.getInstance("X25519", "BC");
    agreement.init(keys.getPrivate());
    agreement.doPhase(BouncyCastleProvider.getPublicKey(peer.getSubjectPublicKeyInfo()), true);
    var hmac = Mac.getInstance("HmacSHA512", "BC");
    hmac.init(new SecretKeySpec(MessageDigest.getInstance("SHA-512").digest(agreement.generateSecret()), "HMAC"));
    var request = requestFor(keys);
    var parameters = new DHBMParameter(
        new AlgorithmIdentifier(NISTObjectIdentifiers.id_sha512), new AlgorithmIdentifier(PKCSObjectIdentifiers.id_hmacWithSHA512));
    var value = new PKMACValue(
        new AlgorithmIdentifier(CMPObjectIdentifiers.dhBasedMac, parameters), new DERBitString(hmac.doFinal(request.getEncoded("DER"))));
    var reply = exchange(3, null, ir(request, ProofOfPossession.TYPE_KEY_AGREEMENT, new POPOPrivKey(value)));
    System.out.println("agreeMAC: " + certifies(reply, keys));
  }
}
